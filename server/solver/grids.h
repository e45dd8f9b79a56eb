#ifndef BEACON_SERVER_SOLVER_GRIDS_H_
#define BEACON_SERVER_SOLVER_GRIDS_H_

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "server/solver/tile.h"

namespace beacon::solver {

// The paper's zero point, and the scale that spans each group's weights. Not narrowed.
Grids MinMaxGrids(const Tile& tile);
// The grids with the least rounding error of `target`, weighted by diag(G). Not narrowed.
Grids SearchGrids(const Tile& tile, const at::Tensor& target);

// The nearest positive scales that the stored type holds exactly. The last axis is the channels.
at::Tensor Narrow(const Tile& tile, const at::Tensor& scales);

// Writes the code nearest to each weight into the rows of `codes` from `first_row` on.
void RoundWeights(const Tile& tile, const Grids& grids, int64_t first_row, const at::Tensor& codes);

// values - scale * codes
at::Tensor Misses(const Tile& tile, const at::Tensor& values, const Grids& grids,
                  const at::Tensor& codes);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_GRIDS_H_
