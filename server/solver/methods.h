#ifndef BEACON_SERVER_SOLVER_METHODS_H_
#define BEACON_SERVER_SOLVER_METHODS_H_

#include <ATen/core/Tensor.h>

#include "server/solver/tile.h"

namespace beacon::solver {

// A method's answer for a tile. A scale that is not a positive number means that the method has
// none for that channel, which is then rounded to nearest.
struct Solution {
  at::Tensor codes;
  Grids grids;
  // By-products that save a matrix product when the error is measured; either may be undefined.
  at::Tensor gram_codes;  // The problem's `gram` times `codes`, with one group a channel.
  at::Tensor loss;        // The damped error of the weights themselves, by the problem's `factor`.
};

Solution SolveRtn(Tile& tile);
Solution SolveBeacon(Tile& tile);
Solution SolveBeaconPlus(Tile& tile);
Solution SolveGptq(Tile& tile);
Solution SolveGptqStar(Tile& tile);

// Whether beacon-plus sets each channel's length to the float model's, at a cost in layer error.
bool MatchesLength(const Problem& problem);
// Otherwise it promises that no channel is worse than by rounding to nearest.
bool IsGuarded(const Problem& problem);

// Any method that takes groups, in a grid other than the uniform one, for the first `count`
// channels.
ChannelResults SolveTypedTile(Tile& tile, int64_t count);

// The parts that methods share.

// Beacon's sweeps toward `pull` = K w. They update the codes and `gram_codes`, and set the scale by
// least squares.
void Sweep(const Tile& tile, const at::Tensor& pull, Solution& solution);

// What brings outputs of this squared length to the float model's: float64 [T].
at::Tensor LengthFactors(const Tile& tile, const at::Tensor& energy);

// w* = G^-1 K w: the float weights that would do best on the partly quantized model's inputs.
at::Tensor CorrectedWeights(Tile& tile);

// Rounding with error feedback, for K candidates at once: `grids.scales` and every result hold K
// tiles side by side.
struct Feedback {
  at::Tensor codes;
  at::Tensor carried;  // D V (target - scale * codes)
  at::Tensor losses;   // float32 [K * T]
};
Feedback RoundWithFeedback(const Tile& tile, const at::Tensor& target, const Grids& grids,
                           Precision precision);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_METHODS_H_
