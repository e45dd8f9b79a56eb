#include "client/checkpoint/packing.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/full.h>
#include <absl/strings/str_join.h>

#include <vector>

#include "common/status.h"

namespace beacon {
namespace {

constexpr int kWordBits = 32;

absl::Status CheckBits(const std::string& module, int bits) {
  if (bits < 1 || bits > 8) return Invalid(module, ": codes take 1 to 8 bits, not ", bits);
  return absl::OkStatus();
}

absl::StatusOr<at::Tensor> Find(const TensorMap& tensors, const std::string& name,
                                c10::ScalarType type, const std::vector<int64_t>& shape) {
  const auto found = tensors.find(name);
  if (found == tensors.end()) return Invalid(name, " is missing");
  const at::Tensor& tensor = found->second;
  if (tensor.scalar_type() != type || tensor.sizes() != shape) {
    return Invalid(name, " is ", c10::toString(tensor.scalar_type()), " [",
                   absl::StrJoin(tensor.sizes(), ", "), "], but should be ", c10::toString(type),
                   " [", absl::StrJoin(shape, ", "), "]");
  }
  return tensor;
}

}  // namespace

at::Tensor PackRows(const at::Tensor& values, int bits) {
  const at::Tensor fields = values.contiguous();
  const int64_t count = fields.size(1);
  at::Tensor packed = at::empty({fields.size(0), PackedWords(count, bits)}, at::kInt);
  const uint8_t* in = fields.const_data_ptr<uint8_t>();
  int32_t* out = packed.data_ptr<int32_t>();
  for (int64_t row = fields.size(0); row > 0; --row) {
    uint64_t buffer = 0;
    int filled = 0;
    for (int64_t i = 0; i < count; ++i) {
      buffer |= uint64_t{*in++} << filled;
      filled += bits;
      if (filled >= kWordBits) {
        *out++ = static_cast<int32_t>(buffer);
        buffer >>= kWordBits;
        filled -= kWordBits;
      }
    }
    if (filled > 0) *out++ = static_cast<int32_t>(buffer);
  }
  return packed;
}

at::Tensor UnpackRows(const at::Tensor& words, int64_t count, int bits) {
  const at::Tensor packed = words.contiguous();
  at::Tensor fields = at::empty({packed.size(0), count}, at::kByte);
  const int32_t* in = packed.const_data_ptr<int32_t>();
  uint8_t* out = fields.data_ptr<uint8_t>();
  const uint64_t mask = (1U << bits) - 1;
  for (int64_t row = packed.size(0); row > 0; --row) {
    uint64_t buffer = 0;
    int filled = 0;
    for (int64_t i = 0; i < count; ++i) {
      if (filled < bits) {
        buffer |= uint64_t{static_cast<uint32_t>(*in++)} << filled;
        filled += kWordBits;
      }
      *out++ = buffer & mask;
      buffer >>= bits;
      filled -= bits;
    }
  }
  return fields;
}

bool FitsBits(const at::Tensor& values, int bits) {
  return values.min().item<int64_t>() >= 0 && values.max().item<int64_t>() < (1 << bits);
}

absl::StatusOr<TensorMap> PackWeight(const std::string& module, const QuantizedWeight& weight,
                                     int bits, c10::ScalarType scale_type) {
  RETURN_IF_ERROR(CheckBits(module, bits));
  if (!FitsBits(weight.codes, bits) || !FitsBits(weight.zero_points, bits)) {
    return Invalid(module, ": a code or zero point does not fit ", bits,
                   " bits; solve with zero_point_in_range");
  }
  const at::Tensor scales = weight.scales.to(scale_type);
  if (!scales.isfinite().logical_and(scales.gt(0)).all().item<bool>()) {
    return Invalid(module, ": a scale is not finite and positive as ", c10::toString(scale_type),
                   "; save the model in a wider type");
  }
  at::Tensor shape = at::empty({2}, at::kLong);
  for (const int axis : {0, 1}) shape[axis] = weight.codes.size(axis);
  const at::Tensor zero_points = PackRows(weight.zero_points.t().to(at::kByte), bits);
  return TensorMap{{module + kPackedSuffix, PackRows(weight.codes, bits)},
                   {module + kScaleSuffix, scales},
                   {module + kZeroPointSuffix, zero_points.t().contiguous()},
                   {module + kShapeSuffix, shape}};
}

absl::StatusOr<QuantizedWeight> UnpackWeight(const std::string& module, const TensorMap& tensors,
                                             int bits) {
  RETURN_IF_ERROR(CheckBits(module, bits));
  ASSIGN_OR_RETURN(const at::Tensor shape, Find(tensors, module + kShapeSuffix, at::kLong, {2}));
  const auto channels = shape[0].item<int64_t>();
  const auto inputs = shape[1].item<int64_t>();
  if (channels < 1 || inputs < 1 || channels > INT32_MAX || inputs > INT32_MAX) {
    return Invalid(module, kShapeSuffix, " holds the impossible shape ", channels, " x ", inputs);
  }
  ASSIGN_OR_RETURN(const at::Tensor packed, Find(tensors, module + kPackedSuffix, at::kInt,
                                                 {channels, PackedWords(inputs, bits)}));
  const auto found = tensors.find(module + kScaleSuffix);
  if (found == tensors.end()) return Invalid(module, kScaleSuffix, " is missing");
  const at::Tensor& scales = found->second;
  if (!scales.is_floating_point() || scales.dim() != 2 || scales.size(0) != channels ||
      scales.size(1) == 0 || inputs % scales.size(1) != 0) {
    return Invalid(module, kScaleSuffix, " must hold a float for each channel, or for each of a ",
                   "channel's equal groups");
  }
  QuantizedWeight weight{UnpackRows(packed, inputs, bits), scales.to(at::kFloat),
                         at::full(scales.sizes(), 1 << (bits - 1), at::kInt)};
  if (tensors.contains(module + kZeroPointSuffix)) {
    ASSIGN_OR_RETURN(const at::Tensor words, Find(tensors, module + kZeroPointSuffix, at::kInt,
                                                  {PackedWords(channels, bits), scales.size(1)}));
    weight.zero_points.copy_(UnpackRows(words.t(), channels, bits).t());
  }
  return weight;
}

}  // namespace beacon
