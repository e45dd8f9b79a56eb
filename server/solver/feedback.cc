// Error feedback, the rule of GPTQ (Frantar et al.), on which beacon-plus and the baselines build.
// GPTQ's Hessian is G, and its act-order is the order of the problem's rows.

#include "server/kernels/walk.h"
#include "server/solver/matrices.h"
#include "server/solver/methods.h"

namespace beacon::solver {

using kernels::Range;
using kernels::Triangle;

at::Tensor CorrectedWeights(Tile& tile) {
  const Problem& p = tile.problem();
  if (p.correction == 0) return tile.weights();
  // G^-1 (G + strength (K - G)) w, written so that rounding touches only the correction.
  const at::Tensor shift = tile.Copy(tile.Drift());
  tile.Substitute(p.factor, Triangle::kUpper, shift);
  tile.Substitute(p.factor, Triangle::kLower, shift);
  return shift.mul_(p.correction).add_(tile.weights());
}

Feedback RoundWithFeedback(const Tile& tile, const at::Tensor& target, const Grids& grids,
                           Precision precision) {
  const Problem& p = tile.problem();
  Backend& backend = tile.backend();
  const int64_t candidates = grids.scales.size(1) / tile.width();
  Feedback feedback{tile.Empty(candidates), tile.Zeros(candidates),
                    target.new_zeros({grids.scales.size(1)})};
  const at::Tensor misses = tile.Empty(candidates);
  kernels::FeedbackStep step{.extent = {tile.width(), candidates},
                             .factor = View(p.factor.matrix),
                             .inverse_pivots = p.factor.inverse_pivots.const_data_ptr<float>(),
                             .target = View(target),
                             .grids = tile.ViewOf(grids),
                             .carried = View(feedback.carried),
                             .misses = View(misses),
                             .codes = View(feedback.codes),
                             .losses = feedback.losses.data_ptr<float>()};
  kernels::Walk(
      {0, p.inputs}, Triangle::kLower, backend.block_size(),
      [&](Range block) {
        step.block = block;
        backend.Run(step);
      },
      [&](Range to, Range from) {
        tile.Carry(step.factor, to, from, step.misses, 1, step.carried, precision);
      });
  return feedback;
}

}  // namespace beacon::solver
