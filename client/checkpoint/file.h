#ifndef BEACON_CLIENT_CHECKPOINT_FILE_H_
#define BEACON_CLIENT_CHECKPOINT_FILE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>

namespace beacon {

// An open file, closed with this object. Errors name its path and the system's reason.
class File {
 public:
  // Refuses all but a regular file, and a Git LFS pointer that stands in for one.
  static absl::StatusOr<std::unique_ptr<File>> Open(const std::filesystem::path& path);
  // Creates or truncates, with the mode that the umask leaves.
  static absl::StatusOr<std::unique_ptr<File>> Create(const std::filesystem::path& path);

  File(const File&) = delete;
  File& operator=(const File&) = delete;
  ~File();

  const std::filesystem::path& path() const { return path_; }
  // As it was when opened.
  int64_t size() const { return size_; }

  // Exactly `bytes`, or an error. Safe from several threads.
  absl::Status ReadAt(int64_t offset, int64_t bytes, void* destination) const;
  absl::StatusOr<std::string> ReadText(int64_t offset, int64_t bytes) const;

  absl::Status Append(const void* source, int64_t bytes);
  absl::Status Sync();

 private:
  File(std::filesystem::path path, int descriptor);

  std::filesystem::path path_;
  int descriptor_;
  int64_t size_ = 0;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_FILE_H_
