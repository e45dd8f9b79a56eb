#include "server/solver/errors.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include <limits>

#include "server/solver/grids.h"
#include "server/solver/matrices.h"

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
  return Relative(misses, error);
}

at::Tensor ErrorMeter::MeasureMisses(const at::Tensor& misses) const {
  return Relative(misses, tile_.Energy(misses));
}

at::Tensor ErrorMeter::Relative(const at::Tensor& misses, at::Tensor error) const {
  if (tile_.problem().correction > 0)
    error = error + inherited_ + tile_.Dot(misses, tile_.Drift()) * 2;
  return at::where(output_squares_ > 0, error.clamp_min(0) / output_squares_, 0.0);
}

ChannelResults WithErrors(const Problem& problem, const QuantizedWeight& weight,
                          const at::Tensor& errors, const at::Tensor& rtn_errors) {
  const auto of_channels = [count = weight.codes.size(0)](const at::Tensor& of_tile) {
    return ToChannels(of_tile.clamp_max(std::numeric_limits<float>::max()), count, at::kFloat);
  };
  return {weight, of_channels(errors),
          problem.options.compare_to_rtn ? of_channels(rtn_errors) : at::Tensor()};
}

}  // namespace beacon::solver
