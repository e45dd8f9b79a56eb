#ifndef BEACON_CLIENT_EXPORT_MLX_TENSOR_MAP_H_
#define BEACON_CLIENT_EXPORT_MLX_TENSOR_MAP_H_

#include <cstdint>
#include <string>
#include <vector>

#include "client/models/model.h"

// How mlx-lm's tensors are made from a checkpoint's. Writing and reading share this one map.
//
// A quantized MODULE.weight, [C, N] in G groups, is uint32 [C, N * bits / 32], a dense bit stream
// for each channel. MODULE.scales and MODULE.biases are [C, G]; a weight is scale * code + bias.
namespace beacon::mlx {

inline constexpr char kScales[] = ".scales";
inline constexpr char kBiases[] = ".biases";
// mlx-lm keeps the language model of a family that has a vision tower under this.
inline constexpr char kInWrapper[] = "language_model.";

struct Mapping {
  enum class Change { kNone, kPlusOne, kSwapLastAxes };

  std::string name;
  std::vector<int64_t> shape;  // Of each source.
  // One tensor of the checkpoint or, in a stack, one for each expert along a new first axis.
  std::vector<std::string> sources;
  bool is_stack = false;
  Change change = Change::kNone;
};

// A head that is tied to the embeddings is listed too, with a source that the checkpoint may lack.
std::vector<Mapping> MapTensors(const Model& model);

}  // namespace beacon::mlx

#endif  // BEACON_CLIENT_EXPORT_MLX_TENSOR_MAP_H_
