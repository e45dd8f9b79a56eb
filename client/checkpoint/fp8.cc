#include "client/checkpoint/fp8.h"

#include <absl/strings/str_join.h>
#include <c10/util/accumulate.h>

#include <array>
#include <memory>
#include <optional>
#include <string>
#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

using Extent = std::array<int64_t, 2>;

bool IsFp8(const Json& settings) {
  const Json& method = Member(settings, "quant_method");
  return method == "fp8" || method == "fbgemm_fp8" ||
         (method == "compressed-tensors" && Member(settings, "format") == "float-quantized" &&
          Member(settings, "transform_config").empty());
}

c10::ScalarType FloatType(const Json& config) {
  const Json& name = Member(config, config.contains("dtype") ? "dtype" : "torch_dtype");
  return name == "float32" ? at::kFloat : name == "float16" ? at::kHalf : at::kBFloat16;
}

const Json& DeclaredBlock(const Json& settings) {
  for (const Json& group : Member(settings, "config_groups")) {
    const Json& block = Member(Member(group, "weights"), "block_structure");
    if (!block.is_null()) return block;
  }
  return Member(settings, "weight_block_size");
}

// The rows and columns that share a scale. The last block of each axis may be cut short.
std::optional<Extent> BlockOf(const TensorInfo& weight, const TensorInfo& scales,
                              const Json& declared) {
  if (weight.shape.size() != 2 || weight.bytes == 0 || !c10::isFloatingType(scales.dtype)) {
    return std::nullopt;
  }
  const int64_t count = c10::multiply_integers(scales.shape);
  if (count == 1) return Extent{weight.shape[0], weight.shape[1]};
  if (count == weight.shape[0] && scales.shape[0] == count) return Extent{1, weight.shape[1]};
  if (scales.shape.size() != 2 || !declared.is_array() || declared.size() != 2) return std::nullopt;
  Extent block;
  for (const size_t axis : {0, 1}) {
    if (!declared[axis].is_number_integer() || declared[axis].get<int64_t>() < 1)
      return std::nullopt;
    block[axis] = std::min(declared[axis].get<int64_t>(), weight.shape[axis]);
    if (scales.shape[axis] != (weight.shape[axis] - 1) / block[axis] + 1) return std::nullopt;
  }
  return block;
}

at::Tensor Expand(const at::Tensor& codes, const at::Tensor& scales, const Extent& block) {
  at::Tensor weight = codes.to(at::kFloat);
  const int64_t bands = (weight.size(0) - 1) / block[0] + 1;
  const at::Tensor factors = scales.to(at::kFloat).reshape({bands, -1});
  if (block[0] == 1 && factors.size(1) == 1) return weight.mul_(factors);
  for (int64_t band = 0; band < bands; ++band) {
    weight.slice(0, band * block[0], (band + 1) * block[0])
        .mul_(factors[band].repeat_interleave(block[1]).narrow(0, 0, weight.size(1)));
  }
  return weight;
}

}  // namespace

absl::Status ExpandFp8(Checkpoint& checkpoint) {
  if (!IsFp8(Member(checkpoint.config(), "quantization_config"))) return absl::OkStatus();
  const auto stored = std::make_shared<const Checkpoint>(checkpoint);
  const Json& declared = DeclaredBlock(Member(stored->config(), "quantization_config"));
  const c10::ScalarType type = FloatType(stored->config());
  for (const auto& [name, info] : stored->tensors()) {
    for (const char* suffix : {"activation_scale", ".input_scale", ".k_scale", ".v_scale"}) {
      if (name.ends_with(suffix)) checkpoint.Hide(name);
    }
    if (!c10::isFloat8Type(info.dtype)) continue;
    // Despite the first name, both multiply the codes.
    const std::string scales =
        absl::StrCat(name, stored->Has(name + "_scale") ? "_scale" : "_scale_inv");
    if (!stored->Has(scales)) {
      return Invalid(Quote(name), " is FP8, but its scales are missing; download the model again");
    }
    const TensorInfo& scale_info = stored->tensors().at(scales);
    const std::optional<Extent> block = BlockOf(info, scale_info, declared);
    if (!block) {
      return Invalid(Quote(scales), " is ", c10::toString(scale_info.dtype), " [",
                     absl::StrJoin(scale_info.shape, ", "), "], which is not a float for each ",
                     "channel or block of [", absl::StrJoin(info.shape, ", "),
                     "]; use the float original");
    }
    checkpoint.Hide(scales);
    checkpoint.Define(name, type, info.shape,
                      [stored, name, scales, block, type]() -> absl::StatusOr<at::Tensor> {
                        ASSIGN_OR_RETURN(const at::Tensor codes, stored->Read(name));
                        ASSIGN_OR_RETURN(const at::Tensor factors, stored->Read(scales));
                        return Expand(codes, factors, *block).to(type);
                      });
  }
  Json config = stored->config();
  config.erase("quantization_config");
  checkpoint.set_config(std::move(config));
  checkpoint.AddNote("the model's weights are FP8, and are expanded to float as they are read");
  return absl::OkStatus();
}

}  // namespace beacon
