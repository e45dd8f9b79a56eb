#include "client/export/stored/dequantize.h"

#include <absl/cleanup/cleanup.h>

#include <array>
#include <limits>
#include <memory>
#include <utility>
#include <vector>

#include "client/checkpoint/packing.h"
#include "client/export/model_folder.h"
#include "client/export/staging.h"
#include "client/export/stored/stored_model.h"
#include "client/models/stacks.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr std::array<std::pair<const char*, c10::ScalarType>, 3> kDtypes = {
    {{"float32", c10::kFloat}, {"float16", c10::kHalf}, {"bfloat16", c10::kBFloat16}}};

absl::StatusOr<Checkpoint> ExpandPacked(const Checkpoint& packed, const Model& model,
                                        std::optional<c10::ScalarType> dtype) {
  const auto source = std::make_shared<const Checkpoint>(packed);
  Checkpoint view = packed;
  bool any = false;
  for (const Block& block : model.blocks) {
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        if (!packed.IsPacked(layer.name)) continue;
        any = true;
        const std::string scales = layer.name + kScaleSuffix;
        if (!packed.Has(scales)) return Invalid(scales, " is missing");
        const c10::ScalarType type = dtype.value_or(packed.tensors().at(scales).dtype);
        for (const char* suffix : {kPackedSuffix, kScaleSuffix, kZeroPointSuffix, kShapeSuffix}) {
          view.Hide(layer.name + suffix);
        }
        // A convolution's kernel is packed as a matrix.
        const std::vector<int64_t>& shape = block.tensors.at(layer.WeightName());
        view.Define(layer.name + ".weight", type, shape,
                    [source, module = layer.name, shape, type]() -> absl::StatusOr<at::Tensor> {
                      ASSIGN_OR_RETURN(const QuantizedWeight weight, source->ReadPacked(module));
                      return weight.Decode().view(shape).to(type);
                    });
      }
    }
  }
  if (!any) return Invalid(packed.folder().string(), " is a float model already");
  Json config = packed.config();
  config.erase("quantization_config");
  view.set_config(std::move(config));
  return view;
}

// Gives all matrices one type, and says so in the config.
Checkpoint Narrow(const Checkpoint& expanded, std::optional<c10::ScalarType> dtype) {
  Json config = expanded.config();
  const Json configured = config.value("dtype", config.value("torch_dtype", Json()));
  config.erase("torch_dtype");
  c10::ScalarType type = c10::kFloat;
  for (const auto& [name, known] : kDtypes) {
    if (dtype ? known != *dtype : configured != name) continue;
    type = known;
    config["dtype"] = name;
  }
  const auto source = std::make_shared<const Checkpoint>(expanded);
  Checkpoint view = Checkpoint::FromConfig(std::move(config), expanded.folder());
  for (const auto& [name, info] : expanded.tensors()) {
    const c10::ScalarType own = info.shape.size() > 1 ? type : info.dtype;
    view.Define(name, own, info.shape, [source, name, own]() -> absl::StatusOr<at::Tensor> {
      ASSIGN_OR_RETURN(const at::Tensor tensor, source->Read(name));
      return tensor.to(own);
    });
  }
  return view;
}

absl::Status Run(const DequantizeOptions& options) {
  ASSIGN_OR_RETURN(const StoredModel stored, OpenStoredModel(options.model));
  ASSIGN_OR_RETURN(const Model model, DescribeModel(stored.checkpoint));
  ASSIGN_OR_RETURN(Checkpoint view, stored.is_expanded
                                        ? Narrow(stored.checkpoint, options.dtype)
                                        : ExpandPacked(stored.checkpoint, model, options.dtype));
  StackExperts(model, view);

  FolderContents contents{.config = view.config(), .source = view.folder()};
  for (const auto& entry : view.tensors()) contents.tensor_names.push_back(entry.first);
  // timm reads no shards.
  if (model.modality == Modality::kImage) {
    contents.shard_bytes = std::numeric_limits<int64_t>::max();
  }
  contents.read_tensor = [&](const std::string& name) -> absl::StatusOr<at::Tensor> {
    if (options.stop.stop_requested()) return absl::CancelledError("stopped");
    return view.Read(name);
  };

  ASSIGN_OR_RETURN(const auto staging, Staging::Open(options.output, view.folder(), {stored.path}));
  if (!std::filesystem::is_empty(staging->work())) {
    return absl::AlreadyExistsError(absl::StrCat("an unfinished run of beacon quantize has ",
                                                 options.output.string(),
                                                 " as its output; choose another"));
  }
  const absl::Cleanup remove = [&] { staging->Remove(); };
  RETURN_IF_ERROR(staging->CheckReplaceable(options.overwrite));
  if (!stored.tokenizer.ok()) {
    options.warn(absl::StrCat(stored.tokenizer.message(),
                              "; copy the original model's tokenizer files into the output"));
  }
  RETURN_IF_ERROR(WriteModelFolder(contents, staging->NewResult()));
  return staging->Publish(options.overwrite);
}

}  // namespace

absl::Status Dequantize(const DequantizeOptions& options) {
  return CatchExceptions([&] { return Run(options); });
}

absl::StatusOr<c10::ScalarType> ParseDtype(const std::string& name) {
  for (const auto& [known, type] : kDtypes) {
    if (name == known) return type;
  }
  return Invalid("use float32, float16 or bfloat16, not '", name, "'");
}

}  // namespace beacon
