#include "client/export/files.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <fstream>
#include <functional>

#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

absl::Status Failed(const char* action, const fs::path& path) {
  return absl::ErrnoToStatus(errno != 0 ? errno : EIO,
                             absl::StrCat("cannot ", action, " ", path.string()));
}

absl::Status Sync(const fs::path& path) {
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return Failed("open", path);
  // Some network file systems cannot sync a folder, and say so with EINVAL.
  absl::Status status =
      fsync(descriptor) == 0 || errno == EINVAL ? absl::OkStatus() : Failed("write", path);
  close(descriptor);
  return status;
}

absl::Status WriteAside(const fs::path& path, const std::function<void(std::ostream&)>& fill) {
  const fs::path aside = path.string() + ".tmp";
  std::ofstream file(aside, std::ios::binary);
  if (file) fill(file);
  file.close();
  absl::Status status = file ? Sync(aside) : Failed("write", path);
  if (status.ok()) return Rename(aside, path);
  unlink(aside.c_str());
  return status;
}

}  // namespace

absl::Status WriteFile(const fs::path& path, std::string_view bytes) {
  return WriteAside(path, [&](std::ostream& out) { out << bytes; });
}

absl::Status WriteJson(const fs::path& path, const Json& json) {
  // A file's name may be any bytes, and JSON must be UTF-8.
  return WriteFile(path, json.dump(2, ' ', false, Json::error_handler_t::replace) + "\n");
}

absl::Status CopyFile(const fs::path& from, const fs::path& to) {
  std::ifstream source(from, std::ios::binary);
  if (!source) return Failed("read", from);
  return WriteAside(to, [&](std::ostream& out) {
    std::string piece(size_t{1} << 20, '\0');
    while (source.read(piece.data(), std::ssize(piece)).gcount() > 0) {
      out.write(piece.data(), source.gcount());
    }
    if (source.bad()) out.setstate(std::ios::badbit);
  });
}

absl::Status Rename(const fs::path& from, const fs::path& to) {
  if (std::rename(from.c_str(), to.c_str()) != 0) return Failed("create", to);
  return Sync(fs::absolute(to).parent_path());
}

bool HoldsWeights(const fs::path& file) {
  return file.extension() == ".safetensors" || file.extension() == ".gguf";
}

bool IsInside(const fs::path& path, const fs::path& folder) {
  const fs::path relative = fs::weakly_canonical(fs::absolute(path))
                                .lexically_relative(fs::weakly_canonical(fs::absolute(folder)));
  return !relative.empty() && *relative.begin() != "..";
}

std::string ListSome(const std::vector<std::string>& names) {
  constexpr size_t kShown = 8;
  std::string list;
  for (size_t i = 0; i < std::min(names.size(), kShown); ++i) {
    absl::StrAppend(&list, i == 0 ? "" : ", ", Quote(names[i]));
  }
  if (names.size() > kShown) absl::StrAppend(&list, " and ", names.size() - kShown, " more");
  return list;
}

}  // namespace beacon
