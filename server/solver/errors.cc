#include "server/solver/errors.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "server/solver/grids.h"

namespace beacon::solver {

ErrorMeter::ErrorMeter(Tile& tile) : tile_(tile) {
  const Problem& p = tile.problem();
  const at::Tensor& w = tile.weights();
  output_squares_ = tile.has_gram_weights() || p.correction > 0
                        ? tile.Undamped(tile.Dot(w, tile.GramWeights()), w, p.gram_damping)
                        : tile.Energy(w);
  if (p.correction == 0) return;

  // |y|^2 = |X~ w|^2 + 2 w^T (K - G) w + |X~ w - y|^2
  const at::Tensor known = output_squares_ + tile.Dot(w, tile.Drift()) * 2;
  if (p.output_squares.defined()) {
    output_squares_ = tile.PartOf(p.output_squares, 0);
    inherited_ = output_squares_ - known;
  } else {
    const at::Tensor z = tile.Copy(tile.Drift());
    tile.Substitute(p.projector, kernels::Triangle::kUpper, z);
    inherited_ = tile.Dot(z, z, p.projector.inverse_pivots);
    output_squares_ = known + inherited_;
  }
}

// Everything is expanded in the misses, which are small, so an 8-bit error keeps its digits.
at::Tensor ErrorMeter::Measure(const Solution& solution) const {
  const Problem& p = tile_.problem();
  const at::Tensor misses = Misses(tile_, tile_.weights(), solution.grids, solution.codes);
  at::Tensor error;
  if (solution.gram_codes.defined()) {
    const at::Tensor damped = tile_.Dot(misses, tile_.GramWeights()) -
                              tile_.Dot(misses, solution.gram_codes) * solution.grids.scales[0];
    error = tile_.Undamped(damped, misses, p.gram_damping);
  } else if (solution.loss.defined()) {
    error = tile_.Undamped(solution.loss, misses, p.factor.damping);
  } else {
    error = tile_.Energy(misses);
  }
  if (p.correction > 0) error = error + inherited_ + tile_.Dot(misses, tile_.Drift()) * 2;
  return at::where(output_squares_ > 0, error.clamp_min(0) / output_squares_, 0.0);
}

}  // namespace beacon::solver
