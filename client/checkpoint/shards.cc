#include "client/checkpoint/shards.h"

#include <absl/strings/match.h>
#include <absl/strings/str_join.h>

#include <algorithm>
#include <set>
#include <system_error>

#include "client/checkpoint/json.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr char kSingleFile[] = "model.safetensors";
constexpr char kIndexFile[] = "model.safetensors.index.json";

bool Exists(const fs::path& path) {
  std::error_code ignored;
  return fs::exists(path, ignored);
}

absl::Status ExplainAbsence(const fs::path& folder) {
  std::map<std::string, std::string> by_suffix;
  std::error_code error;
  for (fs::directory_iterator it(folder, error), end; !error && it != end; it.increment(error)) {
    by_suffix[it->path().extension()] = it->path().filename();
  }
  const auto absent = [&](const auto&... why) {
    return absl::NotFoundError(absl::StrCat(folder.string(), " has ", why...));
  };
  if (fs::is_symlink(folder / kSingleFile, error)) {
    return absent(kSingleFile, " only as a broken link; download the model again");
  }
  if (const auto other = by_suffix.find(".safetensors"); other != by_suffix.end()) {
    if (absl::StrContains(other->second, "-of-")) {
      return absent("shards but no ", kIndexFile, "; download that file too");
    }
    return absent(Quote(other->second), " but no ", kSingleFile,
                  "; rename it if it holds the whole model");
  }
  for (const char* suffix : {".bin", ".pth", ".pt", ".gguf", ".h5", ".msgpack"}) {
    if (!by_suffix.contains(suffix)) continue;
    return absent("weights only as ", suffix, " files, and Beacon reads safetensors; load the ",
                  "model in transformers or timm and save it again in that format");
  }
  return absent("no ", kSingleFile, " or ", kIndexFile, "; download the model's weights");
}

absl::StatusOr<ShardList> ReadIndex(const fs::path& folder) {
  const std::string path = folder / kIndexFile;
  ASSIGN_OR_RETURN(const Json index, ReadJson(path));
  const Json& weight_map = Member(index, "weight_map");
  if (!weight_map.is_object() || weight_map.empty()) return Invalid(path, " has no weight_map");
  ShardList list;
  std::set<std::string> names;
  for (const auto& [tensor, file] : weight_map.items()) {
    const std::string name = file.is_string() ? file.get<std::string>() : "";
    if (name.empty() || name.find_first_of({'/', '\0'}) != std::string::npos) {
      return Invalid(path, ": ", Quote(file), " is not the name of a file in the model's folder");
    }
    list.promised.emplace(tensor, name);
    names.insert(name);
  }
  std::vector<std::string> missing;
  for (const std::string& name : names) {
    list.files.push_back(folder / name);
    if (!Exists(list.files.back())) missing.push_back(Quote(name));
  }
  if (missing.empty()) return list;
  const size_t count = missing.size();
  missing.resize(std::min<size_t>(count, 5));
  return absl::NotFoundError(absl::StrCat(folder.string(), " is missing ", count, " of its ",
                                          names.size(), " shards: ", absl::StrJoin(missing, ", "),
                                          "; download the model again"));
}

}  // namespace

absl::StatusOr<ShardList> ListShards(const fs::path& folder) {
  if (Exists(folder / kSingleFile)) return ShardList{.files = {folder / kSingleFile}};
  if (Exists(folder / kIndexFile)) return ReadIndex(folder);
  return ExplainAbsence(folder);
}

}  // namespace beacon
