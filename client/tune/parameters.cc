#include "client/tune/parameters.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linear.h>
#include <ATen/ops/zeros.h>

#include <algorithm>
#include <limits>
#include <vector>

#include "client/checkpoint/codes.h"
#include "client/checkpoint/packing.h"
#include "common/status.h"

namespace beacon {
namespace {

// Rates are relative, as norms' gains run from 0.02 to 2 within one model: a norm's or a bias's to
// its tensor's mean magnitude, and a scale's to itself.
constexpr double kValueRate = 1e-3;
constexpr double kScaleRate = 2e-3;
constexpr double kLeastMagnitude = 0.02;  // So that a tensor of zeros moves too.

// The least positive normal number, which no device flushes to zero.
double SmallestScale(c10::ScalarType type) {
  return type == c10::kHalf ? static_cast<float>(std::numeric_limits<c10::Half>::min())
                            : std::numeric_limits<float>::min();
}

}  // namespace

absl::StatusOr<Parameters> Parameters::Load(const Network& network, bool scales_and_biases,
                                            c10::Device device, Adam& optimizer) {
  const Checkpoint& checkpoint = network.checkpoint;
  Parameters result(checkpoint);
  const auto train = [&](const std::string& name) -> absl::Status {
    ASSIGN_OR_RETURN(const at::Tensor stored, checkpoint.Read(name));
    const at::Tensor value = stored.to(device, at::kFloat);
    const double size = std::max(value.abs().mean().item<double>(), kLeastMagnitude);
    optimizer.Add(result.values_[name] = value.requires_grad_(), kValueRate * size);
    return absl::OkStatus();
  };
  for (const Block& block : network.model.blocks) {
    for (const std::string& name : block.norm_tensors) RETURN_IF_ERROR(train(name));
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        if (!scales_and_biases || !HasCodes(checkpoint, layer.name)) continue;
        if (layer.has_bias) RETURN_IF_ERROR(train(layer.BiasName()));
        ASSIGN_OR_RETURN(const at::Tensor scales, checkpoint.Read(layer.name + kScaleSuffix));
        const at::Tensor logs = at::zeros(scales.sizes(), at::device(device)).requires_grad_();
        optimizer.Add(result.log_factors_[layer.name] = logs, kScaleRate);
      }
    }
  }
  return result;
}

at::Tensor Parameters::Apply(const Linear& layer, const Weights& weights,
                             const at::Tensor& input) const {
  const at::Tensor& weight = weights.at(layer.WeightName());
  const at::Tensor bias = layer.has_bias ? weights.at(layer.BiasName()) : at::Tensor();
  const auto found = log_factors_.find(layer.name);
  if (found == log_factors_.end()) return at::linear(input, weight, bias);
  const at::Tensor factors = found->second.exp();
  if (const int64_t groups = factors.size(1); groups > 1) {
    return at::linear(input, (weight.unflatten(1, {groups, -1}) * factors.unsqueeze(2)).flatten(1),
                      bias);
  }
  // A channel's factor can act on its output, which spares the weight's gradient: a third of the
  // matrix products.
  const at::Tensor output = at::linear(input, weight);
  return bias.defined() ? bias.addcmul(output, factors.view(-1)) : output * factors.view(-1);
}

at::Tensor Parameters::Run(const Block& block, Weights stored, const at::Tensor& input) const {
  for (auto& [name, tensor] : stored) {
    if (const auto found = values_.find(name); found != values_.end()) tensor = found->second;
  }
  const auto apply = [this](const Step& step, const Weights& weights, const at::Tensor& x) {
    std::vector<at::Tensor> outputs;
    outputs.reserve(step.layers.size());
    for (const Linear& layer : step.layers) outputs.push_back(Apply(layer, weights, x));
    return outputs;
  };
  return RunBlock(block, stored, input, apply);
}

absl::StatusOr<TensorMap> Parameters::Stored() const {
  TensorMap stored;
  for (const auto& [name, value] : values_) {
    stored[name] = value.detach().to(c10::kCPU, checkpoint_->tensors().at(name).dtype);
  }
  for (const auto& [layer, logs] : log_factors_) {
    for (const std::string& name : {layer + kScaleSuffix, layer + kOffsetSuffix}) {
      if (!checkpoint_->Has(name)) continue;
      ASSIGN_OR_RETURN(const at::Tensor before, checkpoint_->Read(name));
      const at::Tensor sizes = before.to(at::kFloat).abs();
      const at::Tensor floor = sizes.clamp_max(SmallestScale(before.scalar_type()));
      stored[name] = (sizes * logs.detach().cpu().exp()).maximum(floor).to(before.scalar_type()) *
                     before.sign();
    }
  }
  return stored;
}

}  // namespace beacon
