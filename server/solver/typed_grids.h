#ifndef BEACON_SERVER_SOLVER_TYPED_GRIDS_H_
#define BEACON_SERVER_SOLVER_TYPED_GRIDS_H_

#include "server/solver/tile.h"

namespace beacon::solver {

// A tile's weights in a typed grid: any but the uniform one. Groups and blocks are in the inputs'
// own order.
struct TypedSolution {
  at::Tensor values;   // [N, T]: what the scales multiply.
  at::Tensor scales;   // [groups, T]
  at::Tensor offsets;  // [groups, T]; zero where the grid has none.
  // [blocks, T]: a group's scale and offset are whole multiples of its block's. A grid of one level
  // is one block, whose quanta are the least numbers that the stored type holds.
  at::Tensor scale_quanta;
  at::Tensor offset_quanta;
};

// Chooses the quanta that let every group span its part of `target`. The rest is not filled in.
TypedSolution StartSolution(const Tile& tile, const at::Tensor& target);

// A solution as the kernels read it, with the tensors that this view alone needs.
struct TypedView {
  TypedView(const Tile& tile, const TypedSolution& solution);

  at::Tensor scale_quanta;
  at::Tensor offset_quanta;
  kernels::TypedGrids grids;
};

// [N, T]
at::Tensor Decode(const Tile& tile, const TypedSolution& solution);
// Multiplies each channel by its factor, as nearly as the stored scales and offsets allow.
void Rescale(const Tile& tile, const at::Tensor& factors, TypedSolution& solution);
// The first `count` channels, on the CPU.
QuantizedWeight Export(const Tile& tile, const TypedSolution& solution, int64_t count);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_TYPED_GRIDS_H_
