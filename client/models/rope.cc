#include "client/models/rope.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/tensor.h>

#include <algorithm>
#include <cmath>
#include <numbers>
#include <string>

namespace beacon {
namespace {

constexpr double kTurn = 2 * std::numbers::pi;

// Each scaling slows a frequency by `factor`, wholly (share 1), not at all (0) or in between.
void SlowDown(float& frequency, double factor, double share) {
  frequency *= std::lerp(1.0, 1 / factor, std::clamp(share, 0.0, 1.0));
}

// Llama 3.1: the share falls linearly with the turns made over the original context.
void ScaleAsLlama3(const Config& parameters, double context, Rope& rope) {
  const double factor = parameters.Positive("factor");
  const double low = parameters.Positive("low_freq_factor");
  const double high = parameters.Positive("high_freq_factor");
  if (high < low) parameters.Refuse("high_freq_factor", "it must not be below low_freq_factor");
  for (float& frequency : rope.frequencies) {
    const double turns = context * frequency / kTurn;
    SlowDown(frequency, factor, turns >= high ? 0 : (high - turns) / (high - low));
  }
}

// YaRN (Peng et al., 2023): the share rises linearly with the feature's index, from the one that
// makes beta_fast turns over the original context to the one that makes beta_slow.
void ScaleAsYarn(const Config& parameters, double context, double theta, int64_t max_tokens,
                 Rope& rope) {
  parameters.Require("mscale", nullptr);
  parameters.Require("mscale_all_dim", nullptr);
  parameters.Require("truncate", true);
  const double factor = rope.factor = parameters.Positive("factor", max_tokens / context);
  rope.is_custom_yarn = parameters.Positive("beta_fast", 32) != 32 ||
                        parameters.Positive("beta_slow", 1) != 1 ||
                        parameters.Has("attention_factor");
  const double pairs = rope.frequencies.size();
  const auto index = [&](const char* key, double turns) {
    return pairs * std::log(context / (kTurn * parameters.Positive(key, turns))) / std::log(theta);
  };
  const double first = std::max(std::floor(index("beta_fast", 32)), 0.0);
  const double last = std::min(std::ceil(index("beta_slow", 1)), 2 * pairs - 1);
  for (size_t i = 0; i < rope.frequencies.size(); ++i) {
    SlowDown(rope.frequencies[i], factor, (i - first) / (last == first ? 1e-3 : last - first));
  }
  rope.magnitude =
      parameters.Positive("attention_factor", 1 + 0.1 * std::log(std::max(factor, 1.0)));
}

}  // namespace

Rope ReadRope(const Config& parameters, double theta, int64_t head_size, int64_t max_tokens) {
  parameters.Require("partial_rotary_factor", 1);
  theta = parameters.Positive("rope_theta", theta);
  Rope rope{.theta = theta};
  for (int64_t i = 0; i < head_size; i += 2) {
    rope.frequencies.push_back(std::pow(theta, -static_cast<double>(i) / head_size));
  }
  const std::string key = parameters.Has("rope_type") ? "rope_type" : "type";
  const std::string& type = rope.type = parameters.Text(key, "default");
  const double context = rope.context =
      parameters.Positive("original_max_position_embeddings", max_tokens);
  if (type == "linear") {
    rope.factor = parameters.Positive("factor");
    for (float& frequency : rope.frequencies) SlowDown(frequency, rope.factor, 1);
  } else if (type == "llama3") {
    ScaleAsLlama3(parameters, context, rope);
  } else if (type == "yarn") {
    ScaleAsYarn(parameters, context, theta, max_tokens, rope);
  } else if (type != "default" && type != "dynamic") {  // Dynamic acts only past max_tokens.
    parameters.Refuse(key,
                      "Beacon knows only the rope types default, linear, dynamic, llama3 and yarn; "
                      "`beacon layer` takes any model's layers one at a time");
  }
  return rope;
}

Rotation::Rotation(const Rope& rope, int64_t tokens, c10::Device device) {
  const at::Tensor frequencies = at::tensor(at::ArrayRef(rope.frequencies)).to(device);
  const at::Tensor angles =
      at::arange(tokens, frequencies.options()).view({-1, 1, 1}) * frequencies;
  cosines_ = (angles.cos() * rope.magnitude).repeat({1, 1, 2});
  sines_ = angles.sin() * rope.magnitude;
}

at::Tensor Rotation::operator()(const at::Tensor& x) const {
  const int64_t half = sines_.size(2);
  at::Tensor turned = x * cosines_;
  turned.narrow(3, 0, half).addcmul_(x.narrow(3, half, half), sines_, -1);
  turned.narrow(3, half, half).addcmul_(x.narrow(3, 0, half), sines_);
  return turned;
}

}  // namespace beacon
