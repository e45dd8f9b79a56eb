// Algorithm 1 of "Beacon: Post-Training Quantization with Integrated Grid Selection" (Zhang and
// Saab), with every inner product of L and L~ read from G = L~^T L~ and K = L~^T L.

#include <ATen/TensorOperators.h>
#include <ATen/ops/zeros_like.h>

#include "server/kernels/walk.h"
#include "server/solver/grids.h"
#include "server/solver/matrices.h"
#include "server/solver/methods.h"

namespace beacon::solver {
namespace {

using kernels::Range;
using kernels::Triangle;

// The greedy pass, by increasing column norm: from the last row to the first. A prefix of the
// paper's is therefore an upper triangle here, and `pull` is that of K times w. Leaves the strict
// upper triangle of G times the codes in `gram_codes`.
Solution GreedyPass(const Tile& tile, const at::Tensor& pull, bool corrected) {
  const Problem& p = tile.problem();
  Backend& backend = tile.backend();
  Solution solution{tile.Empty(), MinMaxGrids(tile), tile.Zeros()};
  const at::Tensor cross_codes = corrected ? tile.Zeros() : at::Tensor();
  const at::Tensor a = at::zeros_like(tile.units());
  const at::Tensor d = at::zeros_like(tile.units());
  kernels::GreedyStep step{.extent = {tile.width()},
                           .gram = View(p.gram),
                           .cross_transposed = View(p.blend_transposed),
                           .weights = View(tile.weights()),
                           .grids = tile.ViewOf(solution.grids),
                           .pull = View(pull),
                           .gram_codes = View(solution.gram_codes),
                           .cross_codes = View(cross_codes),
                           .codes = View(solution.codes),
                           .a = a.data_ptr<double>(),
                           .d = d.data_ptr<double>()};
  kernels::Walk(
      {0, p.inputs}, Triangle::kUpper, backend.block_size(),
      [&](Range block) {
        step.block = block;
        backend.Run(step);
      },
      [&](Range to, Range from) {
        tile.Carry(step.gram, to, from, step.codes, 1, step.gram_codes, Precision::kFull);
        if (!corrected) return;
        tile.Carry(step.cross_transposed, to, from, step.codes, 1, step.cross_codes,
                   Precision::kFull);
      });
  return solution;
}

}  // namespace

void Sweep(const Tile& tile, const at::Tensor& pull, Solution& solution) {
  const Problem& p = tile.problem();
  const at::Tensor a = tile.Dot(solution.codes, pull);
  const at::Tensor d = tile.Dot(solution.codes, solution.gram_codes);
  tile.backend().Sweep({.gram = View(p.gram),
                        .diagonal = p.diagonal.const_data_ptr<float>(),
                        .pull = View(pull),
                        .gram_codes = View(solution.gram_codes),
                        .codes = View(solution.codes),
                        .lows = solution.grids.lows.const_data_ptr<float>(),
                        .levels = p.options.levels,
                        .a = a.data_ptr<double>(),
                        .d = d.data_ptr<double>()},
                       p.options.loops);
  solution.grids.scales = (a / d).to(at::kFloat).unsqueeze(0);
}

Solution SolveBeacon(Tile& tile) {
  const Problem& p = tile.problem();
  const bool corrected = p.blend.defined();
  const at::Tensor& cross = corrected ? p.blend : p.gram;
  const at::Tensor pull = tile.Zeros();
  tile.AddTriangle(cross, Triangle::kUpper, /*with_diagonal=*/true, tile.weights(), pull,
                   Precision::kFull);
  Solution solution = GreedyPass(tile, pull, corrected);

  // The sweeps see whole vectors: add the other triangles.
  tile.AddTriangle(cross, Triangle::kLower, /*with_diagonal=*/false, tile.weights(), pull,
                   Precision::kFull);
  tile.AddTriangle(p.gram, Triangle::kLower, /*with_diagonal=*/true, solution.codes,
                   solution.gram_codes, Precision::kFull);
  if (!corrected) {
    tile.SetGramWeights(pull);
  } else if (p.correction == 1) {
    tile.SetDrift(tile.Copy(pull).sub_(tile.GramWeights()));
  }
  Sweep(tile, pull, solution);
  return solution;
}

}  // namespace beacon::solver
