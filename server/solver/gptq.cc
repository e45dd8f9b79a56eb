// The baselines: round-to-nearest, and GPTQ (Frantar et al.) with the largest column first.

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "server/solver/grids.h"
#include "server/solver/methods.h"

namespace beacon::solver {
namespace {

Solution GptqOn(Tile& tile, Grids grids) {
  grids.scales = Narrow(tile, grids.scales);
  const Feedback feedback =
      RoundWithFeedback(tile, CorrectedWeights(tile), grids, Precision::kFull);
  Solution solution{feedback.codes, grids};
  if (tile.problem().correction == 0) solution.loss = feedback.losses.to(at::kDouble);
  return solution;
}

}  // namespace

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
