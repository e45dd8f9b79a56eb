#ifndef BEACON_CLIENT_EXPORT_MODEL_FOLDER_H_
#define BEACON_CLIENT_EXPORT_MODEL_FOLDER_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/checkpoint/json.h"
#include "client/models/model.h"

namespace beacon {

// A shard is held in memory while it is written.
inline constexpr int64_t kShardBytes = int64_t{512} << 20;
// About what a tensor's entry takes in a shard's header, with its name.
inline constexpr int64_t kHeaderEntryBytes = 120;

struct FolderContents {
  Json config;
  std::vector<std::string> tensor_names;
  std::function<absl::StatusOr<at::Tensor>(const std::string& name)> read_tensor;
  // The model whose tokenizer, templates, licence and the like are copied.
  std::filesystem::path source;
  int64_t shard_bytes = kShardBytes;
  std::string framework = "pt";  // The "format" in each shard's header.
};

// Fills an empty folder as Hugging Face and timm lay one out. config.json comes last, so that no
// loader accepts a folder that is cut short.
absl::Status WriteModelFolder(const FolderContents& contents, const std::filesystem::path& folder);

// What goes with a model besides its weights and config, relative to its folder.
std::vector<std::filesystem::path> CompanionFiles(const std::filesystem::path& folder);

// Each adds a warning if the source has any such things, which the output leaves out.
// Tensors that the language model does not read: a vision tower's, for one.
void NameOtherTensors(const Checkpoint& source, const Model& model,
                      std::vector<std::string>& warnings);
// Files of weights that transformers does not load with the model.
void NameOtherWeightFiles(const Checkpoint& source, std::vector<std::string>& warnings);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_MODEL_FOLDER_H_
