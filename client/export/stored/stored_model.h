#ifndef BEACON_CLIENT_EXPORT_STORED_STORED_MODEL_H_
#define BEACON_CLIENT_EXPORT_STORED_STORED_MODEL_H_

#include <absl/status/statusor.h>

#include <filesystem>
#include <memory>

#include "client/checkpoint/checkpoint.h"

namespace beacon {

// A float model, or one in any format that we write, as a checkpoint that DescribeModel takes.
struct StoredModel {
  Checkpoint checkpoint;
  // The file or folder, as messages and checks of an output should have it.
  std::filesystem::path path;
  // Whether it is in GGUF or MLX, whose quantized tensors the checkpoint gives in float32.
  bool is_expanded = false;
  // Why a GGUF file's tokenizer is not in the checkpoint's folder, if it is not.
  absl::Status tokenizer;
  // A GGUF file's tokenizer and templates lie in a temporary folder, for as long as this lives.
  std::shared_ptr<const std::filesystem::path> scratch;
};

// `path` is what OpenModel takes, a .gguf file, or a folder that holds one.
absl::StatusOr<StoredModel> OpenStoredModel(const std::filesystem::path& path);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_STORED_STORED_MODEL_H_
