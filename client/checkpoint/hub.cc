#include "client/checkpoint/hub.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>

#include <algorithm>
#include <cstdlib>
#include <fstream>
#include <system_error>
#include <utility>

namespace beacon {
namespace {

namespace fs = std::filesystem;

// In the order in which huggingface_hub looks.
fs::path CacheFolder() {
  constexpr std::pair<const char*, const char*> kPlaces[] = {{"HF_HUB_CACHE", ""},
                                                             {"HUGGINGFACE_HUB_CACHE", ""},
                                                             {"HF_HOME", "hub"},
                                                             {"XDG_CACHE_HOME", "huggingface/hub"},
                                                             {"HOME", ".cache/huggingface/hub"}};
  for (const auto& [variable, below] : kPlaces) {
    const char* value = std::getenv(variable);
    if (value != nullptr && *value != '\0') return fs::path(value) / below;
  }
  return {};
}

}  // namespace

fs::path FindModelFolder(const fs::path& model) {
  std::error_code error;
  const std::string id = model.string();
  if (fs::exists(model, error) || model.is_absolute() || std::ranges::count(id, '/') > 1) {
    return model;
  }
  const fs::path repository = CacheFolder() / ("models--" + absl::StrReplaceAll(id, {{"/", "--"}}));
  std::string commit;
  std::ifstream(repository / "refs/main") >> commit;
  if (commit.empty() || !std::ranges::all_of(commit, absl::ascii_isxdigit)) return model;
  const fs::path snapshot = repository / "snapshots" / commit;
  return fs::is_directory(snapshot, error) ? snapshot : model;
}

}  // namespace beacon
