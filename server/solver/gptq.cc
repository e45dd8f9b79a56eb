// The baselines: round-to-nearest, and GPTQ (Frantar et al.) with the largest column first.

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "server/kernels/walk.h"
#include "server/solver/grids.h"
#include "server/solver/matrices.h"
#include "server/solver/methods.h"

namespace beacon::solver {
namespace {

using kernels::Range;
using kernels::Triangle;

Solution GptqOn(Tile& tile, Grids grids) {
  grids.scales = Narrow(tile, grids.scales);
  const Feedback feedback = RoundWithFeedback(tile, Target(tile), grids, Precision::kFull);
  Solution solution{feedback.codes, grids};
  if (tile.problem().correction == 0) solution.loss = feedback.losses.to(at::kDouble);
  return solution;
}

}  // namespace

at::Tensor Target(Tile& tile) {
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

Solution SolveRtn(Tile& tile) {
  Solution solution{tile.Empty(), MinMaxGrids(tile)};
  solution.grids.scales = Narrow(tile, solution.grids.scales);
  RoundWeights(tile, solution.grids, 0, solution.codes);
  return solution;
}

Solution SolveGptq(Tile& tile) { return GptqOn(tile, MinMaxGrids(tile)); }

Solution SolveGptqStar(Tile& tile) {
  // The problem of this method has no `blend` and an undamped `gram`, so this is the paper's Beacon
  // without error correction.
  const at::Tensor scales = SolveBeacon(tile).grids.scales;
  Grids grids = MinMaxGrids(tile);
  grids.scales = at::where(scales > 0, scales, grids.scales);
  return GptqOn(tile, grids);
}

}  // namespace beacon::solver
