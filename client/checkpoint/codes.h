#ifndef BEACON_CLIENT_CHECKPOINT_CODES_H_
#define BEACON_CLIENT_CHECKPOINT_CODES_H_

#include <absl/status/statusor.h>

#include <string>

#include "client/checkpoint/checkpoint.h"
#include "common/layer.h"

// The journal's encoding of a solved layer, which holds every grid exactly and belongs to no output
// format. MODULE.weight, [C, N] in G groups, becomes these tensors:
//   .weight_grid              int64 [3]: the grid's number, its levels, and N
//   .weight_codes             int32 [C, words]: a dense bit stream for each channel
//   .weight_scale             [C, G] in the scales' type; in a two-level grid, one for each block
//   .weight_offset            the same, if the grid has offsets
//   .weight_scale_multiples   int8 [C, G], in a two-level grid
//   .weight_offset_multiples  the same, if it has offsets
//   .weight_zeros             uint8 [C, G]: the uniform grid's zero points
// The readers also take compressed-tensors' layout, which journals of version 1 have.
namespace beacon {

inline constexpr char kOffsetSuffix[] = ".weight_offset";

absl::StatusOr<TensorMap> EncodeCodes(const std::string& module, const QuantizedWeight& weight,
                                      const SolverOptions& options);

bool HasCodes(const Checkpoint& checkpoint, const std::string& module);
// Tensors in `replacements` stand for their namesakes.
absl::StatusOr<QuantizedWeight> ReadCodes(const Checkpoint& checkpoint, const std::string& module,
                                          const TensorMap& replacements = {});

// The number of a layer's codes; 0 if the checkpoint does not have it in the journal's encoding.
absl::StatusOr<int> ReadLevels(const Checkpoint& checkpoint, const std::string& module);
// The one tensor that differs if a layer takes other codes on the same grid.
TensorMap::value_type EncodeOtherCodes(const std::string& module, const at::Tensor& codes,
                                       int levels);

// A float view of `quantized`, which decodes a weight each time it is read. `source` is the model
// that it was made from.
Checkpoint ExpandCodes(const Checkpoint& quantized, const Checkpoint& source);

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_CODES_H_
