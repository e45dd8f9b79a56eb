#include "client/pipeline/row_table.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/zeros.h>
#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>
#include <utility>

namespace beacon {
namespace {

[[noreturn]] void Fail(int error, const std::filesystem::path& file) {
  throw std::system_error(
      error, std::generic_category(),
      "cannot keep activations beyond --memory-budget in " + file.parent_path().string());
}

}  // namespace

RowTable::RowTable(int64_t rows, int64_t width, at::TensorOptions type, std::filesystem::path file)
    : width_(width), type_(type), file_(std::move(file)) {
  if (file_.empty()) {
    memory_ = at::zeros({rows, width}, type);
    return;
  }
  descriptor_ = open(file_.c_str(), O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
  if (descriptor_ < 0) Fail(errno, file_);
  unlink(file_.c_str());
  if (ftruncate(descriptor_, rows * width * type.dtype().itemsize()) != 0) {
    const int error = errno;
    close(descriptor_);
    Fail(error, file_);
  }
}

RowTable::~RowTable() {
  if (descriptor_ >= 0) close(descriptor_);
}

// Consecutive rows go in one call.
template <typename Call>
void RowTable::Transfer(const at::Tensor& rows, const at::Tensor& values, Call call) const {
  const auto index = rows.accessor<int64_t, 1>();
  const int64_t row_bytes = width_ * values.element_size();
  for (int64_t first = 0, end = 0; first < index.size(0); first = end) {
    while (end < index.size(0) && index[end] - index[first] == end - first) ++end;
    char* const data = static_cast<char*>(values.data_ptr()) + first * row_bytes;
    const int64_t bytes = (end - first) * row_bytes;
    for (int64_t done = 0; done < bytes;) {
      const ssize_t moved =
          call(descriptor_, data + done, bytes - done, index[first] * row_bytes + done);
      if (moved < 0 && errno == EINTR) continue;
      if (moved <= 0) Fail(moved < 0 ? errno : EIO, file_);
      done += moved;
    }
  }
}

at::Tensor RowTable::Get(const at::Tensor& rows) const {
  if (memory_.defined()) return memory_.index_select(0, rows.to(type_.device()));
  const at::Tensor values = at::empty({rows.size(0), width_}, type_.device(c10::kCPU));
  Transfer(rows, values, pread);
  return values.to(type_.device());
}

void RowTable::Put(const at::Tensor& rows, const at::Tensor& values) {
  const at::Tensor typed = values.to(type_.dtype());
  if (memory_.defined()) {
    memory_.index_copy_(0, rows.to(type_.device()), typed);
  } else {
    Transfer(rows, typed.contiguous().cpu(), pwrite);
  }
}

}  // namespace beacon
