#include "client/data/input.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <memory>

#include "client/data/descriptor.h"
#include "common/status.h"

namespace beacon::data {
namespace {

constexpr size_t kReadBytes = size_t{64} << 10;
// A pipe need never end, and nothing else would tell.
constexpr int64_t kMaxPipeBytes = int64_t{64} << 30;

absl::Status ReadSome(int descriptor, const std::stop_token& stop, std::string& buffer) {
  std::array<char, kReadBytes> bytes;
  while (!stop.stop_requested()) {
    pollfd request = {.fd = descriptor, .events = POLLIN};
    if (poll(&request, 1, 100) <= 0) continue;
    const ssize_t count = read(descriptor, bytes.data(), bytes.size());
    if (count < 0 && (errno == EINTR || errno == EAGAIN)) continue;
    if (count < 0) return absl::ErrnoToStatus(errno, "cannot be read");
    buffer.append(bytes.data(), count);
    return absl::OkStatus();
  }
  return absl::CancelledError("stopped on request");
}

}  // namespace

absl::StatusOr<Input> Input::Open(const std::filesystem::path& path, const std::stop_token& stop) {
  const auto file = std::make_shared<Descriptor>(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (file->get() < 0) return absl::ErrnoToStatus(errno, "cannot be read");
  std::error_code error;
  const bool is_file = std::filesystem::is_regular_file(path, error);
  return Input([file, stop, is_file, total = int64_t{0}](std::string& buffer) mutable {
    const size_t before = buffer.size();
    RETURN_IF_ERROR(ReadSome(file->get(), stop, buffer));
    total += buffer.size() - before;
    if (is_file || total <= kMaxPipeBytes) return absl::OkStatus();
    return Invalid("is over the limit of ", kMaxPipeBytes >> 30,
                   " GiB for a pipe; give a file, or end the stream sooner with `head`");
  });
}

absl::StatusOr<std::string_view> Input::Peek(size_t bytes) {
  while (!ended_ && buffer_.size() - begin_ < bytes) {
    // Only once most of the buffer is spent, so that no byte is moved more than once on average.
    if (begin_ > 4 * (buffer_.size() - begin_)) buffer_.erase(0, std::exchange(begin_, 0));
    const size_t before = buffer_.size();
    RETURN_IF_ERROR(refill_(buffer_));
    ended_ = buffer_.size() == before;
  }
  return std::string_view(buffer_).substr(begin_, bytes);
}

absl::StatusOr<std::string_view> Input::PeekFurther(size_t seen) {
  if (seen >= kMaxRowBytes) {
    return Invalid("a row is over the limit of ", kMaxRowBytes >> 20,
                   " MiB; write one document a row, or look for a quote that is not closed");
  }
  return Peek(std::max<size_t>(2 * seen, 4096));
}

absl::StatusOr<std::string_view> Input::PeekLine() {
  for (size_t seen = 0;;) {
    ASSIGN_OR_RETURN(const std::string_view text, PeekFurther(seen));
    const size_t end = text.find('\n', seen);
    if (end != std::string_view::npos) return text.substr(0, end + 1);
    if (std::exchange(seen, text.size()) == text.size()) return text;
  }
}

void Input::Skip(size_t bytes) {
  begin_ += bytes;
  skipped_ += bytes;
}

}  // namespace beacon::data
