#include "client/export/stored/stored_model.h"

#include <absl/strings/match.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <string>
#include <system_error>
#include <utility>
#include <vector>

#include "client/export/files.h"
#include "client/export/gguf/gguf_reader.h"
#include "client/export/gguf/tokenizer_files.h"
#include "client/export/mlx/mlx_reader.h"
#include "client/models/model.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

// Empty if `path` is no GGUF model. A file may have any name, as those of Ollama and of the Hub's
// cache do, except the names of a folder's own files, for which OpenModel has better advice.
absl::StatusOr<fs::path> FindGguf(const fs::path& path) {
  if (fs::is_regular_file(path)) {
    return path.extension() == ".json" || path.extension() == ".safetensors" ? fs::path() : path;
  }
  if (!fs::is_directory(path)) {
    if (path.extension() != ".gguf") return fs::path();
    return absl::NotFoundError(path.string() + " does not exist, or is not a regular file");
  }
  std::vector<std::string> names;
  for (const fs::path& file : fs::directory_iterator(path)) {
    if (file.extension() == ".safetensors") return fs::path();
    const std::string name = file.filename();
    const bool is_later_part =
        absl::StrContains(name, "-of-0") && !absl::StrContains(name, "-00001-of-");
    const bool is_tower = absl::StrContains(name, "mmproj");
    if (file.extension() == ".gguf" && !is_later_part && !is_tower) names.push_back(name);
  }
  std::ranges::sort(names);
  if (names.size() > 1) {
    return Invalid(path.string(), " holds several GGUF files; give one of ", ListSome(names));
  }
  return names.empty() ? fs::path() : path / names.front();
}

absl::StatusOr<std::shared_ptr<const fs::path>> MakeScratch() {
  std::string name = fs::temp_directory_path() / "beacon-XXXXXX";
  if (mkdtemp(name.data()) == nullptr) {
    return absl::ErrnoToStatus(errno, "cannot create " + name + "; set TMPDIR to another folder");
  }
  return std::shared_ptr<const fs::path>(new fs::path(name), [](const fs::path* folder) {
    std::error_code ignored;
    fs::remove_all(*folder, ignored);
    delete folder;
  });
}

absl::StatusOr<StoredModel> OpenGgufModel(const fs::path& path) {
  ASSIGN_OR_RETURN(const gguf::Archive archive, gguf::OpenArchive(path));
  ASSIGN_OR_RETURN(const auto scratch, MakeScratch());
  absl::StatusOr<Checkpoint> checkpoint = gguf::ViewAsCheckpoint(archive, *scratch);
  if (!checkpoint.ok()) return About(path.string(), checkpoint.status());
  RETURN_IF_ERROR(WriteJson(*scratch / "config.json", checkpoint->config()));
  const auto files = gguf::TokenizerFiles(archive.keys);
  if (files.ok()) {
    for (const auto& [name, text] : *files) {
      fs::create_directories((*scratch / name).parent_path());
      RETURN_IF_ERROR(WriteFile(*scratch / name, text));
    }
  }
  return StoredModel{*std::move(checkpoint), path, true,
                     About("the tokenizer of " + path.string(), files.status()), scratch};
}

absl::StatusOr<StoredModel> Open(const fs::path& path) {
  ASSIGN_OR_RETURN(const fs::path file, FindGguf(path));
  if (!file.empty()) return OpenGgufModel(file);
  if (const auto config = ReadJson(path / "config.json");
      config.ok() && mlx::IsQuantizedByMlx(*config)) {
    ASSIGN_OR_RETURN(const Checkpoint stored, Checkpoint::Open(path));
    absl::StatusOr<Checkpoint> view = mlx::ViewAsCheckpoint(stored);
    if (!view.ok()) return About(path.string(), view.status());
    return StoredModel{*std::move(view), path, true};
  }
  ASSIGN_OR_RETURN(const Checkpoint checkpoint, OpenModel(path));
  return StoredModel{checkpoint, checkpoint.folder()};
}

}  // namespace

absl::StatusOr<StoredModel> OpenStoredModel(const fs::path& path) {
  return CatchExceptions([&] { return Open(path); });
}

}  // namespace beacon
