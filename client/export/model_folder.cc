#include "client/export/model_folder.h"

#include <absl/strings/str_format.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "client/checkpoint/safetensors.h"
#include "client/export/files.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

bool IsCompanion(const std::string& name) {
  static constexpr auto kWeights = std::to_array<std::string_view>(
      {".safetensors", ".index.json", ".bin", ".pt", ".pth", ".ckpt", ".gguf", ".h5", ".msgpack",
       ".onnx", ".ot", ".npz", ".tflite"});
  return !name.starts_with('.') && name != "config.json" && name != "report.json" &&
         name != "report.html" &&
         std::ranges::none_of(kWeights, [&](std::string_view end) { return name.ends_with(end); });
}

absl::Status WriteShards(const FolderContents& contents, const fs::path& folder) {
  // A shard's name holds the number of shards, which is known only at the end.
  const auto provisional = [&](size_t index) { return folder / absl::StrCat(index, ".tmp"); };
  std::vector<std::vector<std::string>> shards(1);
  TensorMap pending;
  int64_t pending_bytes = 0;
  int64_t total_bytes = 0;
  for (const std::string& name : contents.tensor_names) {
    ASSIGN_OR_RETURN(at::Tensor tensor, contents.read_tensor(name));
    const int64_t bytes = tensor.nbytes();
    if (!pending.empty() && bytes > contents.shard_bytes - pending_bytes) {
      RETURN_IF_ERROR(WriteSafetensors(provisional(shards.size() - 1), std::exchange(pending, {})));
      shards.emplace_back();
      pending_bytes = 0;
    }
    pending.emplace(name, std::move(tensor));
    shards.back().push_back(name);
    pending_bytes += bytes;
    total_bytes += bytes;
  }
  RETURN_IF_ERROR(WriteSafetensors(provisional(shards.size() - 1), pending));
  if (shards.size() == 1) return Rename(provisional(0), folder / "model.safetensors");

  Json index = {{"metadata", {{"total_size", total_bytes}}}};
  for (size_t i = 0; i < shards.size(); ++i) {
    const std::string file =
        absl::StrFormat("model-%05d-of-%05d.safetensors", i + 1, shards.size());
    RETURN_IF_ERROR(Rename(provisional(i), folder / file));
    for (const std::string& name : shards[i]) index["weight_map"][name] = file;
  }
  return WriteJson(folder / "model.safetensors.index.json", index);
}

}  // namespace

std::vector<fs::path> CompanionFiles(const fs::path& folder) {
  std::vector<fs::path> files;
  for (const fs::path place : {"", "additional_chat_templates"}) {
    if (!fs::is_directory(folder / place)) continue;
    for (const fs::directory_entry& entry : fs::directory_iterator(folder / place)) {
      const fs::path name = entry.path().filename();
      if (entry.is_regular_file() && IsCompanion(name)) files.push_back(place / name);
    }
  }
  return files;
}

absl::Status WriteModelFolder(const FolderContents& contents, const fs::path& folder) {
  RETURN_IF_ERROR(WriteShards(contents, folder));
  for (const fs::path& file : CompanionFiles(contents.source)) {
    fs::create_directories((folder / file).parent_path());
    RETURN_IF_ERROR(CopyFile(contents.source / file, folder / file));
  }
  return WriteJson(folder / "config.json", contents.config);
}

}  // namespace beacon
