#ifndef BEACON_SERVER_KERNELS_FACTOR_H_
#define BEACON_SERVER_KERNELS_FACTOR_H_

#include <cstdint>
#include <functional>
#include <stop_token>

#include "server/kernels/steps.h"

namespace beacon::kernels {

// Calls `task` once with each number below `count`, on any threads, and returns when all are done.
using ForEach = std::function<void(int64_t count, const std::function<void(int64_t)>& task)>;

// Factors G = V^T D V in place, with V unit lower triangular and D diagonal: a Cholesky
// factorisation from the last row to the first. It reads G's lower triangle, and leaves D V there
// and V^T above the diagonal, so that both are read along rows. Rows are padded to PaddedStride.
// The bytes do not depend on the threads.
//
// A zero row of G gets a zero pivot. Returns false if it was stopped, or if any other pivot is
// below `least_pivot` times G's own diagonal entry.
bool Factor(const Matrix& matrix, float least_pivot, const ForEach& for_each,
            const std::stop_token& stop);

}  // namespace beacon::kernels

#endif  // BEACON_SERVER_KERNELS_FACTOR_H_
