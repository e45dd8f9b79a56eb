#include "client/export/model_folder.h"

#include <absl/strings/str_format.h>

#include <algorithm>
#include <array>
#include <set>
#include <string_view>
#include <system_error>

#include "client/checkpoint/safetensors.h"
#include "client/export/files.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

bool IsWeights(const std::string& name) {
  static constexpr auto kSuffixes =
      std::to_array<std::string_view>({".safetensors", ".bin", ".pt", ".pth", ".ckpt", ".gguf",
                                       ".h5", ".msgpack", ".onnx", ".ot", ".npz", ".tflite"});
  return std::ranges::any_of(kSuffixes, [&](std::string_view end) { return name.ends_with(end); });
}

// An adapter is merged, so a loader that found its config would apply it twice or fail.
bool IsCompanion(const std::string& name) {
  return !name.starts_with('.') && name != "config.json" && name != "report.json" &&
         name != "report.html" && name != "adapter_config.json" && !name.ends_with(".index.json") &&
         !IsWeights(name);
}

absl::Status WriteShards(const FolderContents& contents, const fs::path& folder) {
  // A shard's name holds the number of shards, which is known only at the end.
  const auto provisional = [&](size_t index) { return folder / absl::StrCat(index, ".tmp"); };
  std::vector<std::vector<std::string>> shards(1);
  const Metadata metadata = {{"format", contents.framework}};
  TensorMap pending;
  int64_t pending_bytes = 0;
  int64_t total_bytes = 0;
  for (const std::string& name : contents.tensor_names) {
    ASSIGN_OR_RETURN(at::Tensor tensor, contents.read_tensor(name));
    const int64_t bytes = tensor.nbytes();
    if (!pending.empty() && bytes > contents.shard_bytes - pending_bytes) {
      RETURN_IF_ERROR(
          WriteSafetensors(provisional(shards.size() - 1), std::exchange(pending, {}), metadata));
      shards.emplace_back();
      pending_bytes = 0;
    }
    pending.emplace(name, std::move(tensor));
    shards.back().push_back(name);
    pending_bytes += bytes;
    total_bytes += bytes;
  }
  RETURN_IF_ERROR(WriteSafetensors(provisional(shards.size() - 1), pending, metadata));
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

void NameOtherTensors(const Checkpoint& source, const Model& model,
                      std::vector<std::string>& warnings) {
  std::set<std::string> read;
  for (const Block& block : model.blocks) {
    for (const auto& entry : block.tensors) read.insert(entry.first);
  }
  std::vector<std::string> others;
  for (const auto& [name, info] : source.tensors()) {
    // Old checkpoints store the rope's frequencies, which every runtime works out for itself.
    if (!read.contains(name) && !name.ends_with(".inv_freq")) others.push_back(name);
  }
  if (others.empty()) return;
  warnings.push_back(absl::StrCat(
      model.decoder->wrapper.empty()
          ? "the output leaves out the tensors that the model does not read: "
          : "the output holds only the language model, and takes no images; it leaves out ",
      ListSome(others)));
}

void NameOtherWeightFiles(const Checkpoint& source, std::vector<std::string>& warnings) {
  const std::vector<fs::path> used = source.files();
  std::vector<std::string> others;
  std::error_code error;
  for (fs::recursive_directory_iterator entry(source.folder(), error), end; !error && entry != end;
       entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (name.starts_with('.') || entry.depth() > 0) entry.disable_recursion_pending();
    if (!IsWeights(name) || name == "training_args.bin") continue;
    if (std::ranges::find(used, entry->path()) != used.end()) continue;
    others.push_back(entry->path().lexically_relative(source.folder()));
  }
  if (others.empty()) return;
  std::ranges::sort(others);
  warnings.push_back(
      "the output leaves out the files of weights that transformers does not load: " +
      ListSome(others));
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
