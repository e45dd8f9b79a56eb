#ifndef BEACON_COMMON_LAYER_H_
#define BEACON_COMMON_LAYER_H_

#include <ATen/core/Tensor.h>

#include <array>
#include <cstdint>
#include <string>
#include <vector>

#include "common/options.h"

namespace beacon {

// One weight matrix to quantize. Tensors are on the CPU, in float32, float16 or bfloat16, and
// undefined where absent. X~ is the layer's input in the partly quantized model and X the same in
// the float model, one row a token. Calibration is either `r` or `gram`; only rtn does without.
struct LayerJob {
  // For messages and logs only.
  std::string name;
  SolverOptions options;

  at::Tensor weight;  // W: [C channels, N inputs], as in torch.nn.Linear.

  at::Tensor r;  // [M, N], where X~ = U R. M is N unless X~ has fewer rows.
  at::Tensor l;  // [M, N]: U^T X, for error correction.

  at::Tensor gram;   // [N, N]: G = X~^T X~.
  at::Tensor cross;  // [N, N]: K = X~^T X, for error correction.
  // [C, N]: row c is K w_c. It stands in for `cross`, and is cheaper to gather and send when C < N.
  // The greedy pass of `beacon` needs K itself, so that method refuses it.
  at::Tensor weighted_cross;

  at::Tensor output_norms;  // [C]: |X w_c|, so that beacon-plus can match each channel's length.
};

// A weight as `scale * (code - zero_point)`, or as its grid says, with G groups in each channel.
struct QuantizedWeight {
  at::Tensor codes;        // uint8 [C, N]
  at::Tensor scales;       // float32 [C, G]
  at::Tensor zero_points;  // int32 [C, G]

  Grid grid = Grid::kUniform;
  at::Tensor offsets;  // float32 [C, G], if the grid has any.
  // float32 [C, B], for the B blocks of a two-level grid. Each of a block's `scales` and `offsets`
  // is exactly a whole multiple of these.
  at::Tensor block_scales;
  at::Tensor block_offsets;

  // Every tensor above, for code that treats them alike. Some may be undefined.
  static constexpr std::array kTensors = {
      &QuantizedWeight::codes,   &QuantizedWeight::scales,       &QuantizedWeight::zero_points,
      &QuantizedWeight::offsets, &QuantizedWeight::block_scales, &QuantizedWeight::block_offsets};

  // With the tensors that these options give, not filled in.
  static QuantizedWeight Empty(int64_t channels, int64_t inputs, const SolverOptions& options);
  // The channels of several weights of one grid, in order.
  static QuantizedWeight Concatenate(const std::vector<QuantizedWeight>& parts);

  // float32 [C, G, N / G]: what the scales multiply.
  at::Tensor Steps() const;
  // float32 [C, N]. Gradients flow to `scales` and `offsets`.
  at::Tensor Decode() const;
  // A view of `count` channels from `first`.
  QuantizedWeight Channels(int64_t first, int64_t count) const;
};

// The answer for some or all of a job's channels.
struct ChannelResults {
  QuantizedWeight weight;
  // float32 [C]: the squared error of each channel's output on the job's data, as a fraction of
  // that output's squared length.
  at::Tensor errors;
  at::Tensor rtn_errors;  // The same for round-to-nearest; defined if options.compare_to_rtn.
};

// What preparing a job found out about its calibration.
struct LayerNotes {
  // Inputs that are always zero. Their weights are rounded to nearest.
  int64_t dead_inputs = 0;
  // The damping used, which is above the one asked for if the Gram matrix was too near singular.
  double damping = 0;
  std::vector<std::string> warnings;
};

struct LayerResult {
  ChannelResults channels;
  LayerNotes notes;
};

}  // namespace beacon

#endif  // BEACON_COMMON_LAYER_H_
