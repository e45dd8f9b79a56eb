#include "client/export/staging.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "client/export/files.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr char kLock[] = "beacon.lock";

bool IsMountPoint(const fs::path& path) {
  struct statx info{};
  return statx(AT_FDCWD, path.c_str(), 0, 0, &info) == 0 &&
         (info.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0;
}

absl::Status CheckApart(const fs::path& output, const fs::path& model,
                        std::vector<fs::path> inputs) {
  if (IsInside(output, model)) {
    return Invalid("the output ", output.string(), " is, or is inside, the model's folder ",
                   model.string(), "; choose a folder elsewhere");
  }
  // The model's files may be links to other places.
  inputs.push_back(model);
  for (const fs::directory_entry& entry : fs::directory_iterator(model)) {
    inputs.push_back(entry.path());
  }
  for (const fs::path& input : inputs) {
    if (IsInside(input, output)) {
      return Invalid("the output ", output.string(), " holds the input ", input.string(),
                     "; choose a folder elsewhere");
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::unique_ptr<Staging>> Staging::Open(const fs::path& output,
                                                       const fs::path& model,
                                                       const std::vector<fs::path>& other_inputs) {
  if (output.empty()) return Invalid("the output's path is empty");
  std::unique_ptr<Staging> staging(new Staging);
  fs::path& target = staging->output_ = fs::weakly_canonical(fs::absolute(output));
  if (!target.has_filename()) target = target.parent_path();
  const fs::path& root = staging->root_ = target.string() + ".partial";

  RETURN_IF_ERROR(CheckApart(target, model, other_inputs));
  RETURN_IF_ERROR(CheckApart(root, model, other_inputs));
  if (IsMountPoint(target)) {
    return Invalid("the output ", target.string(),
                   " is a mount point, which cannot be renamed into place; use a folder in it");
  }
  staging->inherited_ = fs::exists(root);
  if (staging->inherited_ && !fs::exists(root / kLock) &&
      !(fs::is_directory(root) && fs::is_empty(root))) {
    return absl::AlreadyExistsError(absl::StrCat(
        root.string(), " is needed for unfinished work but holds other files; move it away"));
  }

  std::error_code error;
  fs::create_directories(root, error);
  if (error) return absl::ErrnoToStatus(error.value(), "cannot create " + root.string());
  staging->lock_ = open((root / kLock).c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0666);
  if (staging->lock_ < 0) return absl::ErrnoToStatus(errno, "cannot write in " + root.string());
  // Any other error means a file system without locks, which is no reason to refuse.
  if (flock(staging->lock_, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
    return absl::FailedPreconditionError(
        absl::StrCat("another run is writing ", target.string(), "; wait for it, or stop it"));
  }
  fs::create_directory(staging->work());
  return staging;
}

Staging::~Staging() {
  if (lock_ >= 0) close(lock_);
}

absl::Status Staging::CheckReplaceable(bool overwrite) const {
  if (!fs::exists(fs::symlink_status(output_)) ||
      (fs::is_directory(output_) && fs::is_empty(output_))) {
    return absl::OkStatus();
  }
  if (!overwrite) {
    return absl::AlreadyExistsError(absl::StrCat(
        output_.string(), " already exists; choose another output, or pass --overwrite"));
  }
  if (fs::is_directory(output_)) {
    for (const fs::directory_entry& entry : fs::directory_iterator(output_)) {
      if (HoldsWeights(entry.path())) return absl::OkStatus();
    }
  }
  return absl::AlreadyExistsError(absl::StrCat(
      output_.string(), " is not a model's folder, so --overwrite leaves it; choose another"));
}

fs::path Staging::NewResult() const {
  fs::path result = root_ / "result";
  fs::remove_all(result);
  fs::create_directory(result);
  return result;
}

absl::Status Staging::Publish(bool overwrite) {
  // Hours may have passed since the first check.
  RETURN_IF_ERROR(CheckReplaceable(overwrite));
  if (fs::exists(output_)) {
    fs::remove_all(root_ / "replaced");
    RETURN_IF_ERROR(Rename(output_, root_ / "replaced"));
  }
  RETURN_IF_ERROR(Rename(root_ / "result", output_));
  Remove();
  return absl::OkStatus();
}

void Staging::Remove() {
  // The lock goes last: it marks the folder as ours if we are killed half-way.
  std::error_code ignored;
  for (const char* name : {"work", "result", "replaced", kLock}) {
    fs::remove_all(root_ / name, ignored);
  }
  fs::remove(root_, ignored);
}

}  // namespace beacon
