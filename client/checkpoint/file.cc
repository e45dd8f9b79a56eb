#include "client/checkpoint/file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <string_view>
#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

constexpr std::string_view kLfsPointer = "version https://git-lfs";

absl::Status SystemError(const char* action, const std::filesystem::path& path) {
  const int error = errno;
  return absl::ErrnoToStatus(error, absl::StrCat("cannot ", action, " ", path.string()));
}

}  // namespace

File::File(std::filesystem::path path, int descriptor)
    : path_(std::move(path)), descriptor_(descriptor) {}

File::~File() { close(descriptor_); }

absl::StatusOr<std::unique_ptr<File>> File::Open(const std::filesystem::path& path) {
  // Without O_NONBLOCK, opening a named pipe would wait for a writer.
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  if (descriptor < 0) return SystemError("open", path);
  std::unique_ptr<File> file(new File(path, descriptor));
  struct stat facts = {};
  if (fstat(descriptor, &facts) != 0) return SystemError("read", path);
  if (!S_ISREG(facts.st_mode)) return Invalid(path.string(), " is not a regular file");
  file->size_ = facts.st_size;
  ASSIGN_OR_RETURN(const std::string start,
                   file->ReadText(0, std::min<int64_t>(file->size_, kLfsPointer.size())));
  if (start == kLfsPointer) {
    return Invalid(path.string(), " is a Git LFS pointer, not the file itself; run `git lfs pull`");
  }
  return file;
}

absl::StatusOr<std::unique_ptr<File>> File::Create(const std::filesystem::path& path) {
  const int descriptor = open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
  if (descriptor < 0) return SystemError("create", path);
  return std::unique_ptr<File>(new File(path, descriptor));
}

absl::Status File::ReadAt(int64_t offset, int64_t bytes, void* destination) const {
  for (int64_t done = 0; done < bytes;) {
    const ssize_t count =
        pread(descriptor_, static_cast<char*>(destination) + done, bytes - done, offset + done);
    if (count < 0 && errno != EINTR) return SystemError("read", path_);
    if (count == 0) {
      return absl::DataLossError(absl::StrCat(path_.string(), " was cut short while in use"));
    }
    done += std::max<ssize_t>(count, 0);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::string> File::ReadText(int64_t offset, int64_t bytes) const {
  std::string text(bytes, '\0');
  RETURN_IF_ERROR(ReadAt(offset, bytes, text.data()));
  return text;
}

absl::Status File::Append(const void* source, int64_t bytes) {
  for (int64_t done = 0; done < bytes;) {
    const ssize_t count = write(descriptor_, static_cast<const char*>(source) + done, bytes - done);
    if (count < 0 && errno != EINTR) return SystemError("write", path_);
    done += std::max<ssize_t>(count, 0);
  }
  return absl::OkStatus();
}

absl::Status File::Sync() {
  // EINVAL: a pipe or a device, which has nothing to flush.
  if (fsync(descriptor_) != 0 && errno != EINVAL) return SystemError("write", path_);
  return absl::OkStatus();
}

}  // namespace beacon
