#ifndef BEACON_SERVER_KERNELS_LAYOUT_H_
#define BEACON_SERVER_KERNELS_LAYOUT_H_

// Copies between the layouts that the CPU's kernels want.

#include <cstdint>

#include "server/kernels/steps.h"

namespace beacon::kernels {

// to[j][i] = from[i][j], over all of `from`.
void Transpose(const Matrix& from, const Matrix& to);

// to[j] = factor * from[picks[j]], for j below `count`.
void Gather(const float* from, const int64_t* picks, int64_t count, float factor, float* to);

// to[i] = from[picks[i]] - lows[i / group_size], for i below `count`.
void GatherCodes(const float* from, const int64_t* picks, int64_t count, const float* lows,
                 int64_t group_size, uint8_t* to);

}  // namespace beacon::kernels

#endif  // BEACON_SERVER_KERNELS_LAYOUT_H_
