#include "server/solver/typed_grids.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/full.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>

#include <algorithm>

#include "server/solver/checks.h"
#include "server/solver/grids.h"
#include "server/solver/matrices.h"

namespace beacon::solver {
namespace {

// In a tile's units, where weights are about 1, nothing smaller matters.
constexpr double kLeastQuantum = 0x1p-60;
// Keeps a table's values apart as bytes.
constexpr int kTableShift = 128;

const GridTraits& GridOf(const Tile& tile) { return TraitsOf(tile.problem().options.grid); }

// What the first and the last code stand for.
std::pair<float, float> Ends(const Tile& tile) {
  const GridTraits& grid = GridOf(tile);
  if (grid.has_table) return {kIq4Table.front(), kIq4Table.back()};
  return {-grid.zero_point, tile.problem().options.levels - 1 - grid.zero_point};
}

// The gap between 1 and the next number of this type.
double Epsilon(c10::ScalarType type) {
  return type == c10::kHalf ? 0x1p-10 : type == c10::kBFloat16 ? 0x1p-7 : 0x1p-23;
}

// [N, T] as [groups, inputs in a group, T]. A group's rows lie together, though not in its place.
at::Tensor ByGroup(const Tile& tile, const at::Tensor& matrix) {
  return matrix.unflatten(0, {tile.problem().groups, -1});
}

// The group that each run of rows holds.
at::Tensor GroupOrder(const Problem& p) {
  return p.group_of_row.slice(0, 0, p.inputs, p.inputs / p.groups);
}

at::Tensor ForEachGroup(const Tile& tile, const at::Tensor& of_blocks) {
  return of_blocks.repeat_interleave(tile.problem().groups / of_blocks.size(0), 0);
}

at::Tensor NarrowSigned(const Tile& tile, const at::Tensor& numbers) {
  return Narrow(tile, numbers.abs()) * numbers.sign();
}

}  // namespace

TypedSolution StartSolution(const Tile& tile, const at::Tensor& target) {
  const Problem& p = tile.problem();
  const GridTraits& grid = GridOf(tile);
  Backend& backend = tile.backend();
  TypedSolution solution{tile.Empty(), backend.Empty(p.groups, tile.width()),
                         backend.Empty(p.groups, tile.width())};
  if (grid.block_size == 0) {
    const at::Tensor least = RangeOf(p.options.scale_type).least / tile.units();
    solution.scale_quanta = least.clamp_min(kLeastQuantum).to(at::kFloat).unsqueeze(0);
    solution.offset_quanta = solution.scale_quanta;
    return solution;
  }
  const auto largest_in_block = [&](const at::Tensor& by_run) {
    return by_run.index_copy(0, GroupOrder(p), by_run)
        .unflatten(0, {p.inputs / grid.block_size, -1})
        .amax(1);
  };
  const at::Tensor below = ByGroup(tile, target).amin(1).clamp_max_(0).neg_();
  const at::Tensor above = ByGroup(tile, target).amax(1);
  const auto [low, high] = Ends(tile);
  const at::Tensor spanning =
      grid.has_offsets ? (above + below) / high : above.maximum(below) / -low;
  solution.scale_quanta = Narrow(tile, largest_in_block(spanning) / grid.most_multiple);
  solution.offset_quanta = -Narrow(tile, largest_in_block(below) / grid.most_multiple);
  return solution;
}

TypedView::TypedView(const Tile& tile, const TypedSolution& solution)
    : scale_quanta(ForEachGroup(tile, solution.scale_quanta)),
      offset_quanta(ForEachGroup(tile, solution.offset_quanta)) {
  const Problem& p = tile.problem();
  const GridTraits& grid = GridOf(tile);
  const auto [low, high] = Ends(tile);
  grids = {.scales = View(solution.scales),
           .offsets = View(solution.offsets),
           .scale_quanta = View(scale_quanta),
           .offset_quanta = View(offset_quanta),
           .group_of_row = p.group_of_row.const_data_ptr<int64_t>(),
           .least_multiple = static_cast<float>(grid.least_multiple),
           .most_multiple = static_cast<float>(grid.most_multiple),
           .low = low,
           .high = high,
           .has_offsets = grid.has_offsets,
           .has_table = grid.has_table};
  if (grid.block_size == 0) {
    const c10::ScalarType type = p.options.scale_type;
    grids.most_multiple = std::min(RangeOf(type).most / RangeOf(type).least, 0x1p100);
    grids.least_multiple = -grids.most_multiple;
    grids.splitter = type == c10::kFloat ? 0 : Epsilon(type) / Epsilon(c10::kFloat);
  }
  for (int i = 0; i < kernels::kTableSize; ++i) {
    grids.table[i] = kIq4Table[i];
    grids.borders[i] = (grids.table[i] + grids.table[std::max(i - 1, 0)]) / 2;
  }
}

at::Tensor Decode(const Tile& tile, const TypedSolution& solution) {
  const at::Tensor order = GroupOrder(tile.problem());
  at::Tensor decoded = tile.Empty();
  ByGroup(tile, decoded)
      .copy_(solution.offsets.index_select(0, order).unsqueeze(1))
      .addcmul_(ByGroup(tile, solution.values),
                solution.scales.index_select(0, order).unsqueeze(1));
  return decoded;
}

void Rescale(const Tile& tile, const at::Tensor& wanted_factors, TypedSolution& solution) {
  // Narrowing the numbers anew would cost more than so small a change could gain.
  const double least_change = 2 * Epsilon(tile.problem().options.scale_type);
  const at::Tensor factors =
      at::where((wanted_factors - 1).abs() > least_change, wanted_factors, 1.0).to(at::kFloat);
  const auto rescale = [&](const at::Tensor& numbers, at::Tensor& quanta) {
    if (GridOf(tile).block_size == 0) {
      numbers.copy_(NarrowSigned(tile, numbers * factors));
      return;
    }
    numbers.div_(ForEachGroup(tile, quanta)).round_();
    quanta = NarrowSigned(tile, quanta * factors);
    numbers.mul_(ForEachGroup(tile, quanta));
  };
  rescale(solution.scales, solution.scale_quanta);
  rescale(solution.offsets, solution.offset_quanta);
}

QuantizedWeight Export(const Tile& tile, const TypedSolution& solution, int64_t count) {
  const Problem& p = tile.problem();
  const GridTraits& grid = GridOf(tile);
  const at::Tensor lows =
      solution.values.new_full({1, tile.width()}, grid.has_table ? -kTableShift : -grid.zero_point);
  at::Tensor codes = ToHost(tile.backend().Codes(solution.values, lows, p.row_of_input, count));
  if (grid.has_table) {
    const at::Tensor code_of_value = at::zeros({2 * kTableShift}, at::kByte);
    for (size_t code = 0; code < kIq4Table.size(); ++code) {
      code_of_value.data_ptr<uint8_t>()[kIq4Table[code] + kTableShift] = code;
    }
    codes = code_of_value.index_select(0, codes.flatten().to(at::kInt)).view_as(codes);
  }
  const auto stored = [&](const at::Tensor& numbers) {
    return ToChannels(numbers * tile.units(), count, at::kFloat);
  };
  QuantizedWeight weight{codes, stored(solution.scales),
                         at::full({count, p.groups}, grid.zero_point, at::kInt), grid.grid};
  if (grid.has_offsets) weight.offsets = stored(solution.offsets);
  if (grid.block_size > 0) {
    weight.block_scales = stored(solution.scale_quanta);
    if (grid.has_offsets) weight.block_offsets = stored(solution.offset_quanta);
  }
  return weight;
}

}  // namespace beacon::solver
