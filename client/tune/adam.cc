#include "client/tune/adam.h"

#include <ATen/ops/zeros_like.h>
#include <c10/core/GradMode.h>

#include <cmath>
#include <numbers>

namespace beacon {

void Adam::Add(const at::Tensor& parameter, double rate) {
  slots_.push_back({parameter, rate, at::zeros_like(parameter), at::zeros_like(parameter)});
}

void Adam::Step() {
  constexpr double kBeta1 = 0.9;
  constexpr double kBeta2 = 0.999;
  constexpr double kEpsilon = 1e-8;
  const c10::NoGradGuard no_gradients;
  const double decay = (1 + std::cos(std::numbers::pi * taken_ / steps_)) / 2;
  ++taken_;
  for (auto& [parameter, rate, mean, mean_square] : slots_) {
    const at::Tensor gradient = parameter.grad();
    if (!gradient.defined()) continue;  // An expert that no token reached.
    mean.lerp_(gradient, 1 - kBeta1);
    mean_square.mul_(kBeta2).addcmul_(gradient, gradient, 1 - kBeta2);
    const at::Tensor spread = mean_square.div(1 - std::pow(kBeta2, taken_)).sqrt_().add_(kEpsilon);
    parameter.addcdiv_(mean, spread, -rate * decay / (1 - std::pow(kBeta1, taken_)));
    parameter.mutable_grad().reset();
  }
}

}  // namespace beacon
