#ifndef BEACON_SERVER_SOLVER_DEVICE_FACTOR_H_
#define BEACON_SERVER_SOLVER_DEVICE_FACTOR_H_

#include <ATen/core/Tensor.h>

namespace beacon::solver {

// What kernels::Factor does to `matrix`, which is on the CPU, by LibTorch's Cholesky factorisation
// on `device`. That needs room for two more such matrices there. If it throws or returns false,
// `matrix` is as it was.
bool FactorOn(c10::Device device, const at::Tensor& matrix, float least_pivot);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_DEVICE_FACTOR_H_
