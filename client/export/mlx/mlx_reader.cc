#include "client/export/mlx/mlx_reader.h"

#include <ATen/TensorOperators.h>
#include <absl/strings/str_join.h>

#include <memory>
#include <utility>

#include "client/checkpoint/packing.h"
#include "client/checkpoint/tensor_names.h"
#include "client/export/mlx/config.h"
#include "client/export/mlx/tensor_map.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::mlx {
namespace {

// Where one of a mapping's sources lies.
struct Place {
  std::shared_ptr<const Checkpoint> stored;
  std::string name;
  int64_t expert = -1;  // Its index in a stack.
  int bits = 0;         // If it is quantized.

  absl::StatusOr<at::Tensor> Read(const std::string& tensor) const {
    if (expert < 0) return stored->Read(tensor);
    ASSIGN_OR_RETURN(const at::Tensor one, stored->ReadRows(tensor, expert, 1));
    return one.squeeze(0);
  }
};

absl::StatusOr<at::Tensor> Expand(const Place& place, int64_t inputs, Mapping::Change change) {
  ASSIGN_OR_RETURN(at::Tensor values, place.Read(place.name));
  if (change == Mapping::Change::kPlusOne) return values.to(at::kFloat) - 1;
  if (change == Mapping::Change::kSwapLastAxes) return values.mT().contiguous();
  if (place.bits == 0) return values;
  ASSIGN_OR_RETURN(const at::Tensor scales, place.Read(ModuleOf(place.name) + kScales));
  ASSIGN_OR_RETURN(const at::Tensor biases, place.Read(ModuleOf(place.name) + kBiases));
  const at::Tensor codes = UnpackRows(values.view(at::kInt), inputs, place.bits);
  const at::Tensor groups = codes.to(at::kFloat).unflatten(1, {scales.size(1), -1});
  return groups.mul_(scales.unsqueeze(2)).add_(biases.unsqueeze(2)).flatten(1);
}

absl::Status CheckTensor(const Checkpoint& stored, const std::string& name,
                         const std::vector<int64_t>& shape, bool holds_codes) {
  if (!stored.Has(name)) return Invalid(name, " is missing");
  const TensorInfo& info = stored.tensors().at(name);
  const bool is_float =
      info.dtype == at::kFloat || info.dtype == at::kHalf || info.dtype == at::kBFloat16;
  if (info.shape == shape && (holds_codes ? info.dtype == c10::kUInt32 : is_float)) {
    return absl::OkStatus();
  }
  return Invalid(name, " is ", c10::toString(info.dtype), " [", absl::StrJoin(info.shape, ", "),
                 "], but config.json makes it ", holds_codes ? "UInt32" : "floats", " [",
                 absl::StrJoin(shape, ", "), "]");
}

// As mlx-lm does, this takes the bits and the groups from the shapes. 0 for a float tensor.
absl::StatusOr<int> CheckedBits(const Checkpoint& stored, const std::string& name,
                                const Mapping& mapping) {
  std::vector<int64_t> shape = mapping.shape;
  if (mapping.change == Mapping::Change::kSwapLastAxes) std::swap(shape[1], shape[2]);
  if (mapping.is_stack) shape.insert(shape.begin(), std::ssize(mapping.sources));
  const std::string module = ModuleOf(name);
  if (mapping.shape.size() != 2 || !stored.Has(module + kScales) || !stored.Has(name)) {
    RETURN_IF_ERROR(CheckTensor(stored, name, shape, false));
    return 0;
  }
  const auto last_extent = [&](const std::string& tensor) {
    const std::vector<int64_t>& extents = stored.tensors().at(tensor).shape;
    return extents.empty() ? 0 : std::min(extents.back(), shape.back());
  };
  const int64_t inputs = shape.back();
  const int64_t bits = 32 * last_extent(name) / inputs;
  const int64_t groups = last_extent(module + kScales);
  if (bits < 1 || bits > 8 || groups < 1 || inputs % groups != 0) {
    return Invalid("the codes and scales of ", module, " do not fit its ", inputs, " inputs");
  }
  shape.back() = PackedWords(inputs, static_cast<int>(bits));
  RETURN_IF_ERROR(CheckTensor(stored, name, shape, true));
  shape.back() = groups;
  RETURN_IF_ERROR(CheckTensor(stored, module + kScales, shape, false));
  RETURN_IF_ERROR(CheckTensor(stored, module + kBiases, shape, false));
  return bits;
}

}  // namespace

bool IsQuantizedByMlx(const Json& config) {
  return Member(Member(config, "quantization"), "bits").is_number();
}

absl::StatusOr<Checkpoint> ViewAsCheckpoint(const Checkpoint& stored) {
  if (const Json& mode = Member(Member(stored.config(), "quantization"), "mode");
      !mode.is_null() && mode != "affine") {
    return Invalid("it has MLX's mode ", Quote(mode), ", and Beacon reads only \"affine\"; expand ",
                   "it with mlx_lm.convert --dequantize");
  }
  Checkpoint view = Checkpoint::FromConfig(PlainConfig(stored.config()), stored.folder());
  ASSIGN_OR_RETURN(const Model model, DescribeConfig(view));
  if (!model.decoder) return Invalid("of MLX's models, Beacon reads only language models");
  const auto shared = std::make_shared<const Checkpoint>(stored);
  for (const Mapping& mapping : MapTensors(model)) {
    const std::string wrapped = kInWrapper + mapping.name;
    const std::string& name = stored.Has(wrapped) ? wrapped : mapping.name;
    const Linear& head = model.decoder->head;
    if (ModuleOf(mapping.sources[0]) == head.name && !head.tied_to.empty() && !stored.Has(name)) {
      continue;
    }
    ASSIGN_OR_RETURN(const int bits, CheckedBits(stored, name, mapping));
    const bool is_widened = bits > 0 || mapping.change == Mapping::Change::kPlusOne;
    for (int64_t i = 0; i < std::ssize(mapping.sources); ++i) {
      view.Define(mapping.sources[i], is_widened ? at::kFloat : stored.tensors().at(name).dtype,
                  mapping.shape,
                  [place = Place{shared, name, mapping.is_stack ? i : -1, bits},
                   inputs = mapping.shape.back(),
                   change = mapping.change] { return Expand(place, inputs, change); });
    }
  }
  return view;
}

}  // namespace beacon::mlx
