#include "client/export/gguf/uniform_types.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/where.h>

namespace beacon::gguf {

const BlockType* SmallestType(int levels, int64_t span) {
  // By size; of two equal ones, first the one that leaves the zero point free.
  for (const Grid grid : {Grid::kQ2K, Grid::kQ3K, Grid::kQ4K, Grid::kQ40, Grid::kQ5K, Grid::kQ50,
                          Grid::kQ6K, Grid::kQ80}) {
    const BlockType& type = TypeOf(grid);
    if (type.levels() >= levels && span % type.weights() == 0) return &type;
  }
  return nullptr;
}

bool NeedsCentredGrid(const BlockType& type, int levels) {
  return !TraitsOf(type.grid).has_offsets && levels == type.levels();
}

const BlockType* TypeFor(const SolverOptions& options, int64_t inputs) {
  if (options.grid != Grid::kUniform) return &TypeOf(options.grid);
  return SmallestType(options.levels, inputs / GroupsOf(options, inputs));
}

QuantizedWeight InGridOf(const BlockType& type, const QuantizedWeight& weight, int levels) {
  if (weight.grid == type.grid) return weight;
  const GridTraits& grid = TraitsOf(type.grid);
  const int64_t inputs = weight.codes.size(1);
  const auto spread = [&](const at::Tensor& of_groups, int64_t size) {
    return of_groups.repeat_interleave(inputs / of_groups.size(1) / size, 1);
  };
  QuantizedWeight result{.codes = weight.codes, .grid = type.grid};
  at::Tensor scales = weight.scales;
  if (grid.has_offsets) {
    result.offsets = spread(-scales * weight.zero_points, grid.group_size);
    result.block_offsets = spread(-scales, grid.block_size);
  } else {
    // Codes move to the type's zero point. If the top one would not fit, the grid is mirrored about
    // it, and the scale negated.
    const at::Tensor above = levels - 1 - weight.zero_points;
    const at::Tensor signs =
        at::where(above + grid.zero_point < grid.levels, at::ones_like(scales), -1);
    const at::Tensor codes = weight.Steps().mul_(signs.unsqueeze(2)).add_(grid.zero_point);
    TORCH_CHECK(codes.min().item<float>() >= 0 && codes.max().item<float>() < grid.levels,
                "a zero point does not fit ", grid.name);
    result.codes = codes.flatten(1).to(at::kByte);
    scales = scales * signs;
  }
  result.scales = spread(scales, grid.group_size);
  if (grid.block_size > 0) result.block_scales = spread(scales, grid.block_size);
  result.zero_points = result.scales.new_full(result.scales.sizes(), grid.zero_point, at::kInt);
  return result;
}

at::Tensor RoundToQ8(const at::Tensor& matrix) {
  const BlockType& type = TypeOf(Grid::kQ80);
  const at::Tensor blocks = matrix.to(at::kFloat).reshape({matrix.size(0), -1, type.weights()});
  constexpr double kLeastHalf = 0x1p-24;
  const at::Tensor scales =
      (blocks.abs().amax(2) / 127).clamp_min_(kLeastHalf).to(at::kHalf).to(at::kFloat);
  TORCH_CHECK(scales.isfinite().all().item<bool>(), "a weight is too large for Q8_0, or a NaN");
  const at::Tensor codes = (blocks / scales.unsqueeze(2)).round_().clamp_(-127, 127).add_(128);
  return PackBlocks(
      type,
      {.codes = codes.to(at::kByte).view(matrix.sizes()), .scales = scales, .grid = type.grid});
}

}  // namespace beacon::gguf
