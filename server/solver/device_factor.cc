#include "server/solver/device_factor.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_cholesky_ex.h>

#include <tuple>

namespace beacon::solver {

// With the order of the inputs reversed, G = L L^T. So G = U U^T for the reversed L, and
// U = V^T sqrt(D).
bool FactorOn(c10::Device device, const at::Tensor& matrix, float least_pivot) {
  at::Tensor square = matrix.to(device).flip({0, 1});
  const at::Tensor energies = square.diagonal().flip(0);
  const at::Tensor is_dead = energies == 0;
  square.diagonal().add_(is_dead.flip(0));
  at::Tensor failure;
  std::tie(square, failure) = at::linalg_cholesky_ex(square, /*upper=*/true);
  square = square.flip({0, 1});  // U^T.
  const at::Tensor roots = square.diagonal().unsqueeze(1).clone();
  const at::Tensor pivots = roots.squeeze(1).square().masked_fill_(is_dead, 0);
  if (!((failure == 0) & (pivots >= least_pivot * energies).all()).item<bool>()) return false;

  const at::Tensor unit_lower = square / roots;
  square.mul_(roots).add_(unit_lower.t()).diagonal().copy_(pivots);
  matrix.copy_(square);
  return true;
}

}  // namespace beacon::solver
