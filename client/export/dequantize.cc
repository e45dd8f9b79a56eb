#include "client/export/dequantize.h"

#include <absl/cleanup/cleanup.h>

#include <limits>
#include <map>
#include <set>

#include "client/checkpoint/checkpoint.h"
#include "client/checkpoint/packing.h"
#include "client/export/model_folder.h"
#include "client/export/staging.h"
#include "client/models/model.h"
#include "common/status.h"

namespace beacon {
namespace {

struct Expansion {
  std::string module;
  std::vector<int64_t> shape;  // A convolution's kernel is packed as a matrix.
};

// By the name of the float weight.
std::map<std::string, Expansion> FindPacked(const Checkpoint& checkpoint, const Model& model) {
  std::map<std::string, Expansion> found;
  for (const Block& block : model.blocks) {
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        if (!checkpoint.IsPacked(layer.name)) continue;
        found[layer.name + ".weight"] = {layer.name, block.tensors.at(layer.WeightName())};
      }
    }
  }
  return found;
}

absl::Status Run(const DequantizeOptions& options) {
  ASSIGN_OR_RETURN(const Checkpoint checkpoint, Checkpoint::Open(options.model));
  ASSIGN_OR_RETURN(const Model model, DescribeModel(checkpoint));
  const std::map<std::string, Expansion> packed = FindPacked(checkpoint, model);
  if (packed.empty()) return Invalid(options.model.string(), " is a float model already");

  std::set<std::string> names;
  for (const auto& [name, info] : checkpoint.tensors()) names.insert(name);
  for (const auto& [name, expansion] : packed) {
    for (const char* suffix : {kPackedSuffix, kScaleSuffix, kZeroPointSuffix, kShapeSuffix}) {
      names.erase(expansion.module + suffix);
    }
    names.insert(name);
  }

  FolderContents contents{.config = checkpoint.config(),
                          .tensor_names = {names.begin(), names.end()},
                          .source = options.model};
  contents.config.erase("quantization_config");
  // timm reads no shards.
  if (model.modality == Modality::kImage)
    contents.shard_bytes = std::numeric_limits<int64_t>::max();
  contents.read_tensor = [&](const std::string& name) -> absl::StatusOr<at::Tensor> {
    if (options.stop.stop_requested()) return absl::CancelledError("stopped");
    const auto expansion = packed.find(name);
    if (expansion == packed.end()) return checkpoint.Read(name);
    const auto& [module, shape] = expansion->second;
    ASSIGN_OR_RETURN(const QuantizedWeight weight, checkpoint.ReadPacked(module));
    const c10::ScalarType stored = checkpoint.tensors().at(module + kScaleSuffix).dtype;
    return weight.Decode().view(shape).to(options.dtype.value_or(stored));
  };

  ASSIGN_OR_RETURN(const auto staging, Staging::Open(options.output, options.model));
  if (!std::filesystem::is_empty(staging->work())) {
    return absl::AlreadyExistsError(absl::StrCat("an unfinished run of beacon quantize has ",
                                                 options.output.string(),
                                                 " as its output; choose another"));
  }
  const absl::Cleanup remove = [&] { staging->Remove(); };
  RETURN_IF_ERROR(staging->CheckReplaceable(options.overwrite));
  RETURN_IF_ERROR(WriteModelFolder(contents, staging->NewResult()));
  return staging->Publish(options.overwrite);
}

}  // namespace

absl::Status Dequantize(const DequantizeOptions& options) {
  return CatchExceptions([&] { return Run(options); });
}

}  // namespace beacon
