// The methods in the typed grids. Error feedback takes the inputs a group at a time, so that each
// group's scale and offset can be chosen once its weights have absorbed the earlier groups' errors.
// docs/algorithm.md gives the reason for each step.

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include <algorithm>

#include "common/method.h"
#include "server/kernels/walk.h"
#include "server/solver/constants.h"
#include "server/solver/errors.h"
#include "server/solver/matrices.h"
#include "server/solver/methods.h"
#include "server/solver/typed_grids.h"

namespace beacon::solver {
namespace {

using kernels::Range;
using kernels::SearchStep;
using kernels::Triangle;

// A search of one group or, with more parts, of several, which writes `misses`.
SearchStep MakeSearch(const Tile& tile, const at::Tensor& target, const TypedView& view,
                      const TypedSolution& solution, const at::Tensor& misses) {
  const Problem& p = tile.problem();
  const kernels::TypedGrids& grids = view.grids;
  const int64_t size = p.inputs / p.groups;
  // The codes' steps between the values that a candidate is fitted to.
  const float steps = grids.has_offsets ? grids.high
                      : grids.has_table ? (kernels::kTableSize - 1) / 2.0F
                                        : std::max(-grids.low, grids.high);
  const float clipped = size > kSmallGroup ? kMostClippedSteps : kMostClippedStepsInSmallGroups;
  return {.extent = {tile.width()},
          .group_size = size,
          .grids = grids,
          .widths = grids.has_offsets ? kWidthsWithOffsets : kWidthsWithoutOffsets,
          .placements = grids.has_offsets ? kOffsetPlacements : 2,
          .widest = 1 + std::min(kMostSpareSteps / steps, kMostSpareShare),
          .narrowest = steps / (steps + clipped),
          .target = View(target),
          .values = View(solution.values),
          .misses = View(misses)};
}

// Each group gets the grid on which rounding to nearest moves its weights least.
TypedSolution RoundToNearest(const Tile& tile) {
  TypedSolution solution = StartSolution(tile, tile.weights());
  const TypedView view(tile, solution);
  const at::Tensor misses = tile.Empty();
  SearchStep step = MakeSearch(tile, tile.weights(), view, solution, misses);
  step.extent.parts = tile.problem().groups;
  tile.backend().Run(step);
  return solution;
}

// Without `search`, each group's grid just spans its weights, as in GPTQ.
void RoundWithFeedback(const Tile& tile, const at::Tensor& target, bool search,
                       const TypedSolution& solution, const at::Tensor& misses) {
  const Problem& p = tile.problem();
  const TypedView view(tile, solution);
  SearchStep step = MakeSearch(tile, target, view, solution, misses);
  const at::Tensor carried = tile.Zeros();
  const at::Tensor errors =
      tile.backend().Empty(kernels::kGridsAtOnce * step.group_size, tile.width());
  step.factor = View(p.factor.matrix);
  step.inverse_pivots = p.factor.inverse_pivots.const_data_ptr<float>();
  step.carried = View(carried);
  step.errors = View(errors);
  if (!search) step.widths = step.placements = 1;
  kernels::Walk(
      {0, p.inputs}, Triangle::kLower, step.group_size,
      [&](Range group) {
        step.first_row = group.begin;
        tile.backend().Run(step);
      },
      [&](Range to, Range from) {
        tile.Carry(step.factor, to, from, step.misses, 1, step.carried, Precision::kFull);
      });
}

// Beacon's sweeps at fixed scales: each code in turn takes the value that makes the error least.
void SweepCodes(const Tile& tile, const TypedSolution& solution, const at::Tensor& misses) {
  const Problem& p = tile.problem();
  const TypedView view(tile, solution);
  const at::Tensor slopes = tile.Empty();
  kernels::DescentStep step{.extent = {tile.width()},
                            .grids = view.grids,
                            .gram = View(p.gram),
                            .slopes = View(slopes),
                            .values = View(solution.values),
                            .misses = View(misses)};
  for (int loop = 0; loop < std::min(p.options.loops, kMostTypedSweeps); ++loop) {
    // The rows still to come count as they were, and those before as they have become.
    tile.AddTriangle(p.gram, Triangle::kUpper, /*with_diagonal=*/true, misses, slopes.zero_(),
                     Precision::kFull);
    kernels::Walk(
        {0, p.inputs}, Triangle::kLower, tile.backend().block_size(),
        [&](Range block) {
          step.block = block;
          tile.backend().Run(step);
        },
        [&](Range to, Range from) {
          tile.Carry(step.gram, to, from, step.misses, 1, step.slopes, Precision::kFull);
        });
  }
}

TypedSolution Solve(Tile& tile, const MethodTraits& method) {
  if (!method.feeds_back) return RoundToNearest(tile);
  const at::Tensor target = CorrectedWeights(tile);
  TypedSolution solution = StartSolution(tile, target);
  const at::Tensor misses = tile.Empty();
  RoundWithFeedback(tile, target, /*search=*/method.sweeps, solution, misses);
  if (method.sweeps) SweepCodes(tile, solution, misses);
  if (MatchesLength(tile.problem())) {
    Rescale(tile, LengthFactors(tile, tile.Energy(Decode(tile, solution))), solution);
  }
  return solution;
}

}  // namespace

ChannelResults SolveTypedTile(Tile& tile, int64_t count) {
  const Problem& p = tile.problem();
  const MethodTraits& method = TraitsOf(p.options.method);
  TypedSolution solution = Solve(tile, method);
  const ErrorMeter meter(tile);
  const auto measure = [&](const TypedSolution& measured) {
    return meter.MeasureMisses(Decode(tile, measured).neg_().add_(tile.weights()));
  };
  at::Tensor errors = measure(solution);
  at::Tensor rtn_errors = errors;
  const bool guarded = IsGuarded(p);
  // Rounding to nearest gives a constant channel as exactly as the grid can.
  at::Tensor use_rtn = tile.PartOf(p.is_constant, false);
  if (method.feeds_back && (guarded || p.options.compare_to_rtn || use_rtn.any().item<bool>())) {
    const TypedSolution rtn = RoundToNearest(tile);
    rtn_errors = measure(rtn);
    if (guarded) use_rtn = use_rtn | (errors <= rtn_errors).logical_not_();
    errors = at::where(use_rtn, rtn_errors, errors);
    for (const auto member :
         {&TypedSolution::values, &TypedSolution::scales, &TypedSolution::offsets,
          &TypedSolution::scale_quanta, &TypedSolution::offset_quanta}) {
      at::where_out(solution.*member, use_rtn, rtn.*member, solution.*member);
    }
  }
  return WithErrors(p, Export(tile, solution, count), errors, rtn_errors);
}

}  // namespace beacon::solver
