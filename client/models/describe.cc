#include <absl/strings/str_join.h>

#include <string>
#include <vector>

#include "client/checkpoint/packing.h"
#include "client/models/families.h"
#include "common/status.h"

namespace beacon {
namespace {

// Tools other than compressed-tensors keep their codes in tensors that we would misread or miss.
absl::Status CheckPacking(const Config& config) {
  if (const Config packing = config.Child("quantization_config");
      !packing.json().is_null() && packing.Get("quant_method") != "compressed-tensors") {
    packing.Refuse("quant_method",
                   "Beacon cannot read a model already quantized that way; use the float original");
  }
  return config.status();
}

// Empty if the checkpoint has this tensor, in this shape and a type that we compute with.
std::string Mismatch(const Checkpoint& checkpoint, const std::string& name,
                     const std::vector<int64_t>& shape, bool is_packed) {
  const auto found = checkpoint.tensors().find(name);
  if (found == checkpoint.tensors().end()) return name + " is missing";
  const TensorInfo& info = found->second;
  if (info.shape != shape) {
    return absl::StrCat(name, " is [", absl::StrJoin(info.shape, ", "), "], not [",
                        absl::StrJoin(shape, ", "), "]");
  }
  if (is_packed || info.dtype == c10::kFloat || info.dtype == c10::kHalf ||
      info.dtype == c10::kBFloat16) {
    return "";
  }
  return absl::StrCat(name, " is ", c10::toString(info.dtype),
                      ", not float32, float16 or bfloat16");
}

absl::Status CheckTensors(const Model& model, const Checkpoint& checkpoint) {
  std::vector<std::string> faults;
  for (const Block& block : model.blocks) {
    auto floats = block.tensors;
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        if (!checkpoint.IsPacked(layer.name)) continue;
        ASSIGN_OR_RETURN(const int bits, checkpoint.PackedBits(layer.name));
        faults.push_back(Mismatch(checkpoint, layer.name + kPackedSuffix,
                                  {layer.channels, PackedWords(layer.inputs, bits)}, true));
        floats.erase(layer.WeightName());
      }
    }
    for (const auto& [name, shape] : floats) {
      faults.push_back(Mismatch(checkpoint, name, shape, false));
    }
  }
  std::erase(faults, "");
  if (faults.empty()) return absl::OkStatus();
  constexpr size_t kShown = 8;
  if (const size_t count = faults.size(); count > kShown) {
    faults.resize(kShown);
    faults.push_back(absl::StrCat("and ", count - kShown, " more"));
  }
  return Invalid("the tensors do not fit config.json: ", absl::StrJoin(faults, "; "),
                 "; check that the config and the weights come from one model");
}

absl::StatusOr<Model> Describe(const Checkpoint& checkpoint) {
  ASSIGN_OR_RETURN(Model model, DescribeConfig(checkpoint));
  RETURN_IF_ERROR(CheckPacking(Config(checkpoint.config())));
  RETURN_IF_ERROR(CheckTensors(model, checkpoint));
  return model;
}

}  // namespace

absl::StatusOr<Model> DescribeModel(const Checkpoint& checkpoint) {
  absl::StatusOr<Model> model = CatchExceptions([&] { return Describe(checkpoint); });
  if (!model.ok()) return About(checkpoint.folder().string(), model.status());
  return model;
}

}  // namespace beacon
