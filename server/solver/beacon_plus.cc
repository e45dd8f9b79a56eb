// The default method: Beacon's sweeps from a better start than the greedy pass. docs/algorithm.md
// gives the reason for each step.

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/index_select.h>
#include <ATen/ops/where.h>

#include <vector>

#include "common/method.h"
#include "server/solver/constants.h"
#include "server/solver/grids.h"
#include "server/solver/matrices.h"
#include "server/solver/methods.h"

namespace beacon::solver {
namespace {

using kernels::Matrix;
using kernels::Range;

at::Tensor Pick(const Tile& tile, const at::Tensor& candidates, const at::Tensor& choices) {
  at::Tensor out = tile.backend().Empty(candidates.size(0), tile.width());
  tile.backend().Run(kernels::PickStep{{tile.width(), candidates.size(0)},
                                       View(candidates),
                                       choices.const_data_ptr<float>(),
                                       View(out)});
  return out;
}

// Rounds with error feedback at several scales near the searched one, and keeps each channel's
// best.
Solution Start(Tile& tile, const at::Tensor& pull) {
  const Problem& p = tile.problem();
  const at::Tensor target = CorrectedWeights(tile);
  Grids grids = SearchGrids(tile, target);
  std::vector<at::Tensor> scales;
  scales.reserve(kScaleCandidates.size());
  for (const float factor : kScaleCandidates) scales.push_back(Narrow(tile, grids.scales * factor));
  grids.scales = at::cat(scales, 1);
  const Feedback feedback = RoundWithFeedback(tile, target, grids, Precision::kRough);

  const at::Tensor choices = feedback.losses.view({-1, tile.width()}).argmin(0).to(at::kFloat);
  Solution solution{Pick(tile, feedback.codes, choices),
                    {Pick(tile, grids.scales, choices), grids.lows}};
  if (p.groups > 1) return solution;
  // scale G q = G w* - V^T D V (w* - scale q): half the cost of multiplying by G.
  const at::Tensor carried = Pick(tile, feedback.carried, choices);
  const at::Tensor left = tile.Copy(carried);
  tile.AddTriangle(p.factor.matrix, kernels::Triangle::kUpper, /*with_diagonal=*/false, carried,
                   left, Precision::kRough);
  solution.gram_codes = left.sub_(pull).div_(-solution.grids.scales);
  return solution;
}

at::Tensor Reorder(const Tile& tile, const at::Tensor& matrix, const at::Tensor& picks) {
  at::Tensor out = tile.Empty();
  return at::index_select_out(out, matrix, 0, picks);
}

at::Tensor Decode(const Tile& tile, const Solution& solution) {
  return Misses(tile, tile.Zeros(), solution.grids, solution.codes).neg_();
}

// With several scales a channel there is no one cosine. Each group in turn is swept at its fixed
// scale and then refitted, in the inputs' own order, where a group is a block of G.
void SweepGroups(const Tile& tile, const at::Tensor& pull_by_row, Solution& solution) {
  const Problem& p = tile.problem();
  Backend& backend = tile.backend();
  const int64_t size = p.inputs / p.groups;
  const at::Tensor codes = Reorder(tile, solution.codes, p.row_of_input);
  const at::Tensor decoded = Reorder(tile, Decode(tile, solution), p.row_of_input);
  const at::Tensor gram_codes = tile.Empty();
  for (int loop = 0; loop < p.options.loops; ++loop) {
    const at::Tensor pull = Reorder(tile, pull_by_row, p.row_of_input);
    gram_codes.zero_();
    for (int64_t group = 0; group < p.groups; ++group) {
      const Range own{group * size, (group + 1) * size};
      const Matrix rows = View(p.gram_by_input).Rows(own);
      const kernels::GroupStep step{.extent = {tile.width()},
                                    .gram = rows.Columns(own),
                                    .pull = View(pull).Rows(own),
                                    .gram_codes = View(gram_codes).Rows(own),
                                    .codes = View(codes).Rows(own),
                                    .decoded = View(decoded).Rows(own),
                                    .scales = View(solution.grids.scales)[group],
                                    .lows = View(solution.grids.lows)[group],
                                    .levels = p.options.levels};
      for (const Range others : {Range{0, own.begin}, Range{own.end, p.inputs}}) {
        backend.AddProduct(rows.Columns(others), View(decoded).Rows(others), -1, step.pull,
                           Precision::kFull);
      }
      backend.AddProduct(step.gram, step.codes, 1, step.gram_codes, Precision::kFull);
      backend.Run(step);
    }
  }
  solution.codes = Reorder(tile, codes, p.input_of_row);
}

// A least-squares scale shrinks the output a little, and that loss compounds with depth.
void MatchLength(const Tile& tile, Solution& solution) {
  const Problem& p = tile.problem();
  const at::Tensor& q = solution.codes;
  const at::Tensor energy =
      p.groups > 1 ? tile.Energy(Decode(tile, solution))
                   : tile.Undamped(tile.Dot(q, solution.gram_codes), q, p.gram_damping) *
                         solution.grids.scales[0].to(at::kDouble).square();
  solution.grids.scales.mul_(LengthFactors(tile, energy));
}

}  // namespace

at::Tensor LengthFactors(const Tile& tile, const at::Tensor& energy) {
  const at::Tensor wanted = tile.PartOf(tile.problem().output_squares, 0);
  const at::Tensor factors =
      (wanted / energy).sqrt_().clamp_(1 / kLargestLengthFactor, kLargestLengthFactor);
  return at::where((energy > 0) & (wanted > 0), factors, 1.0);
}

bool MatchesLength(const Problem& problem) {
  return TraitsOf(problem.options.method).serves_model && problem.output_squares.defined();
}

bool IsGuarded(const Problem& problem) {
  return TraitsOf(problem.options.method).serves_model && !MatchesLength(problem);
}

Solution SolveBeaconPlus(Tile& tile) {
  const Problem& p = tile.problem();
  const at::Tensor pull = p.correction > 0
                              ? tile.Copy(tile.GramWeights()).add_(tile.Drift(), p.correction)
                              : tile.GramWeights();
  Solution solution = Start(tile, pull);
  if (p.groups > 1) {
    SweepGroups(tile, pull, solution);
  } else {
    Sweep(tile, pull, solution);
  }
  if (MatchesLength(p)) MatchLength(tile, solution);
  return solution;
}

}  // namespace beacon::solver
