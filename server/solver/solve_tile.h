#ifndef BEACON_SERVER_SOLVER_SOLVE_TILE_H_
#define BEACON_SERVER_SOLVER_SOLVE_TILE_H_

#include "common/layer.h"
#include "server/kernels/steps.h"
#include "server/solver/backend.h"
#include "server/solver/problem.h"

namespace beacon::solver {

// Runs the problem's method on some channels, into CPU tensors. The problem is on the backend's
// device. If the backend is stopped meanwhile, the results mean nothing.
ChannelResults SolveTile(const Problem& problem, Backend& backend, kernels::Range channels);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_SOLVE_TILE_H_
