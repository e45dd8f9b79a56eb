#include "server/solver/grids.h"

#include <ATen/TensorOperators.h>

#include "server/solver/checks.h"
#include "server/solver/constants.h"
#include "server/solver/matrices.h"

namespace beacon::solver {
namespace {

Grids ChooseGrids(const Tile& tile, const at::Tensor& values, int shrinks) {
  const Problem& p = tile.problem();
  Grids grids{tile.backend().Empty(p.groups, tile.width()),
              tile.backend().Empty(p.groups, tile.width())};
  tile.backend().Run(
      kernels::GridStep{.extent = {tile.width(), p.groups},
                        .values = View(values),
                        .row_of_input = p.row_of_input.const_data_ptr<int64_t>(),
                        .importance = p.diagonal.const_data_ptr<float>(),
                        .grids = tile.ViewOf(grids),
                        .hold_zero = p.options.zero_point_in_range,
                        .centred = p.options.centred_zero_point,
                        .shrinks = shrinks,
                        .largest_shrink = kLargestShrink,
                        .smallest_shrink = kSmallestShrink.at(StoredBits(p.options.levels) - 2)});
  return grids;
}

}  // namespace

Grids MinMaxGrids(const Tile& tile) { return ChooseGrids(tile, tile.weights(), 0); }

Grids SearchGrids(const Tile& tile, const at::Tensor& target) {
  return ChooseGrids(tile, target, kShrinks);
}

at::Tensor Narrow(const Tile& tile, const at::Tensor& scales) {
  const c10::ScalarType type = tile.problem().options.scale_type;
  const ScaleRange range = RangeOf(type);
  const at::Tensor stored = (scales * tile.units()).clamp_(range.least, range.most).to(type);
  return (stored / tile.units()).to(at::kFloat);
}

void RoundWeights(const Tile& tile, const Grids& grids, int64_t first_row,
                  const at::Tensor& codes) {
  const int64_t rows = tile.problem().inputs - first_row;
  if (rows == 0) return;
  tile.backend().Run(kernels::RoundStep{
      {tile.width(), rows}, first_row, View(tile.weights()), tile.ViewOf(grids), View(codes)});
}

at::Tensor Misses(const Tile& tile, const at::Tensor& values, const Grids& grids,
                  const at::Tensor& codes) {
  at::Tensor out = tile.Empty();
  tile.backend().Run(kernels::ResidualStep{{tile.width(), tile.problem().inputs},
                                           View(values),
                                           tile.ViewOf(grids),
                                           View(codes),
                                           View(out)});
  return out;
}

}  // namespace beacon::solver
