#include "client/data/table_rows.h"

#include <c10/core/Allocator.h>
#include <dlfcn.h>
#include <fcntl.h>

#include <cerrno>
#include <cstdlib>
#include <string>
#include <vector>

#include "client/data/arrow/plugin.h"
#include "client/data/decompress.h"
#include "client/data/descriptor.h"
#include "client/data/files.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;
using ReadTable = decltype(&BeaconReadTable);

absl::StatusOr<ReadTable> LoadPlugin() {
  std::error_code error;
  const fs::path program = fs::read_symlink("/proc/self/exe", error);
  std::vector<fs::path> folders = {program.parent_path() / "../lib/beacon"};
  // Another project's program lies anywhere, but takes LibTorch from our installation.
  if (Dl_info torch{}; dladdr(reinterpret_cast<void*>(&c10::GetAllocator), &torch) != 0) {
    folders.push_back(fs::path(torch.dli_fname).parent_path());
  }
  std::string problem = Shown((folders.front() / "arrow").lexically_normal()) + " is missing";
  for (const fs::path& folder : folders) {
    const fs::path library = folder / "arrow/libbeacon_arrow.so";
    if (!fs::exists(library, error)) continue;
    void* const handle = dlopen(library.c_str(), RTLD_NOW | RTLD_LOCAL);
    void* const function = handle != nullptr ? dlsym(handle, "BeaconReadTable") : nullptr;
    if (function != nullptr) return reinterpret_cast<ReadTable>(function);
    problem = dlerror();
  }
  return absl::FailedPreconditionError(
      absl::StrCat("is Parquet or Arrow, and Apache Arrow cannot be loaded (", problem,
                   "); install Beacon whole, or export the rows as JSON Lines"));
}

class Visitor : public TableVisitor {
 public:
  Visitor(int64_t file_bytes, size_t file, RecordReader& reader, const std::stop_token& stop)
      : file_bytes_(file_bytes), place_{file, "row", 0}, reader_(reader), stop_(stop) {}

  const absl::Status& status() const { return status_; }

  bool Columns(const std::vector<std::string>& names) override {
    return Keep(reader_.CheckNames(names));
  }
  bool Needs(const std::string& name) override { return reader_.MayRead(name); }
  bool Batch(int64_t bytes) override {
    if (stop_.stop_requested()) return Keep(absl::CancelledError("stopped on request"));
    decoded_bytes_ += bytes;
    return Keep(CheckExpansion(file_bytes_, decoded_bytes_));
  }
  bool WantsRow() override {
    ++place_.number;
    return reader_.NextRow();
  }
  bool Row(const Record& row) override { return Keep(reader_.Add(row, place_)); }

 private:
  bool Keep(const absl::Status& status) {
    status_.Update(status);
    return status.ok();
  }

  int64_t file_bytes_;
  int64_t decoded_bytes_ = 0;
  Place place_;
  RecordReader& reader_;
  const std::stop_token& stop_;
  absl::Status status_;
};

}  // namespace

absl::Status ReadTableRows(const fs::path& path, size_t file, RecordReader& reader,
                           const std::stop_token& stop) {
  static const absl::StatusOr<ReadTable> read_table = LoadPlugin();
  RETURN_IF_ERROR(read_table.status());
  std::error_code no_size;
  Visitor visitor(static_cast<int64_t>(fs::file_size(path, no_size)), file, reader, stop);
  std::string error;
  (*read_table)(path, visitor, error);
  if (error.empty()) return visitor.status();
  return Invalid("is damaged or cut short, says Apache Arrow (", tokenizer::Quoted(error),
                 "); download or write it again");
}

absl::Status ReadTableRows(Input& input, size_t file, RecordReader& reader,
                           const std::stop_token& stop) {
  const char* const chosen = std::getenv("TMPDIR");
  const fs::path folder = chosen != nullptr && *chosen != '\0' ? chosen : "/tmp";
  const auto failure = [&](int error) {
    return absl::ErrnoToStatus(error, absl::StrCat("cannot be copied to ", Shown(folder),
                                                   " (set TMPDIR, or give a plain file)"));
  };
  std::string name = folder / "beacon-XXXXXX";
  const Descriptor copy(mkostemp(name.data(), O_CLOEXEC));
  if (copy.get() < 0) return failure(errno);
  unlink(name.c_str());
  while (true) {
    ASSIGN_OR_RETURN(const std::string_view bytes, input.Peek(size_t{1} << 20));
    if (bytes.empty()) break;
    const ssize_t written = write(copy.get(), bytes.data(), bytes.size());
    if (written < 0) return failure(errno);
    input.Skip(written);
  }
  return ReadTableRows(absl::StrCat("/proc/self/fd/", copy.get()), file, reader, stop);
}

}  // namespace beacon::data
