#ifndef BEACON_COMMON_LAYER_H_
#define BEACON_COMMON_LAYER_H_

#include <ATen/core/Tensor.h>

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

// A weight as `scale * (code - zero_point)`, with G groups a channel.
struct QuantizedWeight {
  at::Tensor codes;        // uint8 [C, N]
  at::Tensor scales;       // float32 [C, G]
  at::Tensor zero_points;  // int32 [C, G]

  // float32 [C, N]. Gradients flow to `scales`.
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
