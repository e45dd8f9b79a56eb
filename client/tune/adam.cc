#include "client/tune/adam.h"

#include <ATen/ops/scalar_tensor.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/zeros_like.h>
#include <c10/core/GradMode.h>

#include <cmath>
#include <string>

#include "client/tune/schedule.h"

namespace beacon {

void Adam::Add(const at::Tensor& parameter, double rate) {
  slots_.push_back({parameter, rate, at::zeros_like(parameter), at::zeros_like(parameter)});
}

void Adam::Step() {
  constexpr double kBeta1 = 0.9;
  constexpr double kBeta2 = 0.999;
  constexpr double kEpsilon = 1e-8;
  const c10::NoGradGuard no_gradients;
  const double decay = CosineDecay(taken_, steps_);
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

TensorMap Adam::State() const {
  TensorMap state = {{"taken", at::scalar_tensor(taken_, at::kLong)}};
  for (size_t i = 0; i < slots_.size(); ++i) {
    const Slot& slot = slots_[i];
    state[std::to_string(i)] =
        at::stack({slot.parameter.detach(), slot.mean, slot.mean_square}).cpu();
  }
  return state;
}

void Adam::Restore(const TensorMap& state) {
  const c10::NoGradGuard no_gradients;
  taken_ = state.at("taken").item<int64_t>();
  for (size_t i = 0; i < slots_.size(); ++i) {
    const at::Tensor& saved = state.at(std::to_string(i));
    slots_[i].parameter.copy_(saved[0]);
    slots_[i].mean.copy_(saved[1]);
    slots_[i].mean_square.copy_(saved[2]);
  }
}

}  // namespace beacon
