#include "client/tune/movable_codes.h"

#include <ATen/TensorOperators.h>
#include <c10/core/GradMode.h>

namespace beacon {
namespace {

constexpr double kDecay = 0.95;
// In units of the gradient's usual size: one odd token must not decide a code.
constexpr double kLargestMove = 4;

}  // namespace

MovableCodes::MovableCodes(const QuantizedWeight& start, int levels, c10::Device device)
    : current_(start), levels_(levels) {
  for (const auto member : QuantizedWeight::kTensors) {
    if ((start.*member).defined()) current_.*member = (start.*member).to(device);
  }
  weight_ = current_.Decode().detach().requires_grad_();
  positions_ = current_.codes.to(at::kFloat);
  of_channels_ = positions_.new_zeros({positions_.size(0), 1});
  of_inputs_ = positions_.new_zeros({1, positions_.size(1)});
}

void MovableCodes::Step(double rate) {
  const c10::NoGradGuard no_gradients;
  const at::Tensor gradient = weight_.grad();
  if (!gradient.defined()) return;
  const at::Tensor squares = gradient.square();
  of_channels_.mul_(kDecay).add_(squares.mean(1, /*keepdim=*/true));
  of_inputs_.mul_(kDecay).add_(squares.mean(0, /*keepdim=*/true));
  count_ = kDecay * count_ + 1;
  gradient.mul_((of_channels_ / count_).rsqrt_())
      .mul_((of_inputs_ / of_inputs_.mean()).rsqrt_())
      .nan_to_num_(0, 0, 0)
      .clamp_(-kLargestMove, kLargestMove);
  // Some grids have negative scales, where a higher code is a lower weight.
  const auto by_group = [&](const at::Tensor& x) {
    return x.unflatten(1, {current_.scales.size(1), -1});
  };
  by_group(positions_).addcmul_(by_group(gradient), current_.scales.sign().unsqueeze(2), -rate);
  positions_.clamp_(-0.49, levels_ - 0.51);
  current_.codes = (positions_ + 0.5).to(at::kByte);
  weight_ = current_.Decode().detach().requires_grad_();
}

}  // namespace beacon
