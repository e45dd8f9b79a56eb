#ifndef BEACON_SERVER_KERNELS_SIMD_H_
#define BEACON_SERVER_KERNELS_SIMD_H_

// The CPU's kernels, on the best instruction set that the machine has. They start no threads, and
// a channel's result does not depend on its neighbours.

#include <cstdint>
#include <stop_token>

#include "common/products/products.h"
#include "server/kernels/steps.h"

namespace beacon::kernels {

void RunSimd(const Step& step);

// The stride of a matrix whose rows run over the inputs. Sweeps read whole strips, so rows are
// padded with zeros; the odd cache line keeps rows from competing for one cache set.
inline constexpr int64_t kSweepStrip = 128;
inline int64_t PaddedStride(int64_t inputs) {
  return (inputs + kSweepStrip - 1) / kSweepStrip * kSweepStrip + 16;
}

// Up to `loops` of Beacon's sweeps, at a cost that follows the number of codes that move. Unlike a
// tile, `pull`, `gram_codes` and `codes` here have a row for each channel. They, `gram` and
// `diagonal` are padded to PaddedStride.
void SweepSparsely(const SweepState& state, int loops, const std::stop_token& stop);

}  // namespace beacon::kernels

#endif  // BEACON_SERVER_KERNELS_SIMD_H_
