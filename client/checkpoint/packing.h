#ifndef BEACON_CLIENT_CHECKPOINT_PACKING_H_
#define BEACON_CLIENT_CHECKPOINT_PACKING_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <string>

#include "client/checkpoint/safetensors.h"
#include "common/layer.h"

namespace beacon {

// The "pack-quantized" format of compressed-tensors replaces MODULE.weight, [C, N] in G groups of
// b-bit codes, with four tensors. Fields form a dense bit stream, lowest bit first.
inline constexpr char kPackedSuffix[] = ".weight_packed";         // int32 [C, ceil(N b / 32)]
inline constexpr char kScaleSuffix[] = ".weight_scale";           // float [C, G]
inline constexpr char kZeroPointSuffix[] = ".weight_zero_point";  // int32 [ceil(C b / 32), G]
inline constexpr char kShapeSuffix[] = ".weight_shape";           // int64 [2]

// The words that hold `count` fields.
constexpr int64_t PackedWords(int64_t count, int bits) { return (count * bits + 31) / 32; }

// uint8 [rows, count] to int32 [rows, words], and back.
at::Tensor PackRows(const at::Tensor& values, int bits);
at::Tensor UnpackRows(const at::Tensor& words, int64_t count, int bits);
bool FitsBits(const at::Tensor& values, int bits);

// The four tensors by their full names. Refuses a code or zero point that does not fit `bits`, and
// a scale that is not finite and positive in `scale_type`.
absl::StatusOr<TensorMap> PackWeight(const std::string& module, const QuantizedWeight& weight,
                                     int bits, c10::ScalarType scale_type);

// The reverse, with every type and shape checked. Without zero points the grid is symmetric.
absl::StatusOr<QuantizedWeight> UnpackWeight(const std::string& module, const TensorMap& tensors,
                                             int bits);

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_PACKING_H_
