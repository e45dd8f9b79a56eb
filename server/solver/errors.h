#ifndef BEACON_SERVER_SOLVER_ERRORS_H_
#define BEACON_SERVER_SOLVER_ERRORS_H_

#include <ATen/core/Tensor.h>

#include "server/solver/methods.h"
#include "server/solver/tile.h"

namespace beacon::solver {

// Measures |X~ v - y|^2 / |y|^2 for a tile's decoded weights v, without damping. The output y is
// X~ w without error correction. With it, y is X w or, if the job lacks that vector's length, the
// part of it that X~ can reach.
class ErrorMeter {
 public:
  explicit ErrorMeter(Tile& tile);

  // float64 [T]; zero for a channel that has no output.
  at::Tensor Measure(const Solution& solution) const;
  // The same from `misses`, the weights less the decoded ones.
  at::Tensor MeasureMisses(const at::Tensor& misses) const;

 private:
  at::Tensor Relative(const at::Tensor& misses, at::Tensor error) const;

  Tile& tile_;
  at::Tensor output_squares_;  // |y|^2
  at::Tensor inherited_;       // |X~ w - y|^2, with error correction.
};

// Adds the errors of the weight's channels, which come first among a tile's.
ChannelResults WithErrors(const Problem& problem, const QuantizedWeight& weight,
                          const at::Tensor& errors, const at::Tensor& rtn_errors);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_ERRORS_H_
