#ifndef BEACON_CLIENT_CHECKPOINT_CHECKPOINT_H_
#define BEACON_CLIENT_CHECKPOINT_CHECKPOINT_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstddef>
#include <filesystem>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/checkpoint/safetensors.h"
#include "common/layer.h"

namespace beacon {

// A model's config and tensors on disk. Opening reads and checks every header; tensors are read
// when asked for, from any thread.
class Checkpoint {
 public:
  // A Hugging Face or timm folder: config.json, and model.safetensors or an index and its shards.
  // A Hub id stands for its folder in the local cache.
  static absl::StatusOr<Checkpoint> Open(const std::filesystem::path& model);
  // Shards that are not yet a model's folder. folder() is then that of the first.
  static absl::StatusOr<Checkpoint> FromFiles(Json config,
                                              const std::vector<std::filesystem::path>& files);

  // With no tensors yet: Define gives it them.
  static Checkpoint FromConfig(Json config, std::filesystem::path folder);

  const std::filesystem::path& folder() const { return folder_; }
  const Json& config() const { return config_; }
  // The safetensors files, an adapter's included, with no link resolved.
  std::vector<std::filesystem::path> files() const;
  const std::map<std::string, TensorInfo>& tensors() const { return tensors_; }
  bool Has(const std::string& name) const { return tensors_.contains(name); }

  // A new CPU tensor of the stored type.
  absl::StatusOr<at::Tensor> Read(const std::string& name) const;
  // A part of it along the first axis. Of a stored tensor, no more than that is read.
  absl::StatusOr<at::Tensor> ReadRows(const std::string& name, int64_t first, int64_t count) const;

  // A view in which these stand for the stored tensors of the same names, types and shapes.
  Checkpoint WithValues(TensorMap values) const;

  // A tensor that is made each time it is read, from any thread, in the type and shape given. It
  // replaces any of that name. A reader that needs other tensors holds its own copy of the
  // checkpoint, from before the change.
  using Reader = std::function<absl::StatusOr<at::Tensor>()>;
  void Define(const std::string& name, c10::ScalarType dtype, std::vector<int64_t> shape,
              Reader reader);
  void Hide(const std::string& name);
  void set_config(Json config) { config_ = std::move(config); }
  // Counts a file that readers use among files().
  void AddFile(SafetensorsFile file) { shards_.push_back(std::move(file)); }
  // Sentences for the user on how the tensors differ from the stored ones.
  const std::vector<std::string>& notes() const { return notes_; }
  void AddNote(std::string note) { notes_.push_back(std::move(note)); }

  // By any tool: the config has a quantization_config, or some module is packed.
  bool IsQuantized() const;
  // Whether pack-quantized tensors stand for `module`.weight.
  bool IsPacked(const std::string& module) const;
  // A packed module's bits, from the config group that targets it.
  absl::StatusOr<int> PackedBits(const std::string& module) const;
  absl::StatusOr<QuantizedWeight> ReadPacked(const std::string& module) const;

 private:
  Checkpoint() = default;

  std::filesystem::path folder_;
  Json config_;
  std::vector<SafetensorsFile> shards_;
  std::map<std::string, TensorInfo> tensors_;
  std::map<std::string, size_t> shard_of_;
  std::map<std::string, Reader> readers_;
  std::vector<std::string> notes_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_CHECKPOINT_H_
