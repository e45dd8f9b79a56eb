#ifndef BEACON_CLIENT_EXPORT_MODEL_FOLDER_H_
#define BEACON_CLIENT_EXPORT_MODEL_FOLDER_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>
#include <vector>

#include "client/checkpoint/json.h"

namespace beacon {

// A shard is held in memory while it is written.
inline constexpr int64_t kShardBytes = int64_t{512} << 20;

struct FolderContents {
  Json config;
  std::vector<std::string> tensor_names;
  std::function<absl::StatusOr<at::Tensor>(const std::string& name)> read_tensor;
  // The model whose tokenizer, templates, licence and the like are copied.
  std::filesystem::path source;
  int64_t shard_bytes = kShardBytes;
};

// Fills an empty folder as Hugging Face and timm lay one out. config.json comes last, so that no
// loader accepts a folder that is cut short.
absl::Status WriteModelFolder(const FolderContents& contents, const std::filesystem::path& folder);

// What goes with a model besides its weights and config, relative to its folder.
std::vector<std::filesystem::path> CompanionFiles(const std::filesystem::path& folder);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_MODEL_FOLDER_H_
