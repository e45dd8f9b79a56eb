#include "server/solver/solve_tile.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include <algorithm>
#include <array>

#include "server/solver/errors.h"
#include "server/solver/grids.h"
#include "server/solver/matrices.h"
#include "server/solver/methods.h"
#include "server/solver/tile.h"

namespace beacon::solver {
namespace {

struct MethodEntry {
  Method method;
  Solution (*solve)(Tile&);
};

constexpr std::array<MethodEntry, 5> kMethods = {{
    {Method::kBeaconPlus, SolveBeaconPlus},
    {Method::kBeacon, SolveBeacon},
    {Method::kGptq, SolveGptq},
    {Method::kGptqStar, SolveGptqStar},
    {Method::kRtn, SolveRtn},
}};

// Codes that were chosen for one scale are of no use at a scale this far from it.
constexpr double kLargestNarrowing = 0.25;

// Narrows the scales and rounds the dead inputs' weights. Returns the channels, bool [T], that are
// better rounded to nearest: the constant ones, which that gives exactly, and those with no scale.
at::Tensor Finish(const Tile& tile, Solution& solution) {
  const Problem& p = tile.problem();
  const at::Tensor wanted = solution.grids.scales;
  solution.grids.scales = Narrow(tile, wanted.nan_to_num(1));
  RoundWeights(tile, solution.grids, p.live_inputs, solution.codes);
  const at::Tensor usable =
      p.groups > 1 ? wanted.isfinite()
                   : (solution.grids.scales - wanted).abs_() < wanted * kLargestNarrowing;
  return usable.all(0).logical_not_() | tile.PartOf(p.is_constant, false);
}

}  // namespace

ChannelResults SolveTile(const Problem& problem, Backend& backend, kernels::Range channels) {
  const Method method = problem.options.method;
  const int64_t count = channels.size();
  Tile tile(problem, backend, channels);
  if (problem.options.grid != Grid::kUniform) return SolveTypedTile(tile, count);
  Solution solution = std::ranges::find(kMethods, method, &MethodEntry::method)->solve(tile);
  at::Tensor use_rtn = Finish(tile, solution);
  const ErrorMeter meter(tile);
  at::Tensor errors = meter.Measure(solution);

  at::Tensor rtn_errors = errors;
  const bool guarded = IsGuarded(problem);
  if (method != Method::kRtn && (guarded || problem.options.compare_to_rtn ||
                                 use_rtn.narrow(0, 0, count).any().item<bool>())) {
    const Solution rtn = SolveRtn(tile);
    rtn_errors = meter.Measure(rtn);
    if (guarded) use_rtn = use_rtn | (errors <= rtn_errors).logical_not_();
    errors = at::where(use_rtn, rtn_errors, errors);
    at::where_out(solution.codes, use_rtn, rtn.codes, solution.codes);
    solution.grids = {at::where(use_rtn, rtn.grids.scales, solution.grids.scales),
                      at::where(use_rtn, rtn.grids.lows, solution.grids.lows)};
  }

  const Grids& grids = solution.grids;
  const QuantizedWeight weight{
      ToHost(backend.Codes(solution.codes, grids.lows, problem.row_of_input, count)),
      ToChannels(grids.scales * tile.units(), count, at::kFloat),
      ToChannels(-grids.lows, count, at::kInt)};
  return WithErrors(problem, weight, errors, rtn_errors);
}

}  // namespace beacon::solver
