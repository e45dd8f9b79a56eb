#include "client/models/rope.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/tensor.h>
#include <absl/strings/str_cat.h>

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
  parameters.Require("truncate", true);
  const double factor = rope.factor = parameters.Positive("factor", max_tokens / context);
  rope.beta_fast = parameters.Positive("beta_fast", 32);
  rope.beta_slow = parameters.Positive("beta_slow", 1);
  rope.mscale_all_dim = parameters.NotNegative("mscale_all_dim", 0);
  const double mscale = parameters.NotNegative("mscale", 0);
  const double usual = YarnMagnitude(factor, 1);
  rope.magnitude =
      parameters.Positive("attention_factor", mscale > 0 && rope.mscale_all_dim > 0
                                                  ? YarnMagnitude(factor, mscale) /
                                                        YarnMagnitude(factor, rope.mscale_all_dim)
                                                  : usual);
  rope.is_custom_yarn =
      rope.beta_fast != 32 || rope.beta_slow != 1 || std::abs(rope.magnitude - usual) > 1e-6;
  const double pairs = rope.frequencies.size();
  const auto index = [&](double turns) {
    return pairs * std::log(context / (kTurn * turns)) / std::log(theta);
  };
  const double first = std::max(std::floor(index(rope.beta_fast)), 0.0);
  const double last = std::min(std::ceil(index(rope.beta_slow)), 2 * pairs - 1);
  for (size_t i = 0; i < rope.frequencies.size(); ++i) {
    SlowDown(rope.frequencies[i], factor, (i - first) / (last == first ? 1e-3 : last - first));
  }
}

// LongRoPE (Ding et al., 2024): a divisor for each frequency, and others for long sequences.
void ScaleAsLongRope(const Config& parameters, int64_t max_tokens, Rope& rope) {
  rope.type = "longrope";
  rope.long_frequencies = rope.frequencies;
  const auto divide = [&](const char* key, std::vector<float>& frequencies) {
    const std::vector<double> divisors = parameters.Numbers(key, frequencies.size());
    if (std::ranges::count(divisors, 0) > 0) parameters.Refuse(key, "none of them may be 0");
    for (size_t i = 0; i < divisors.size(); ++i) frequencies[i] /= divisors[i];
  };
  divide("short_factor", rope.frequencies);
  divide("long_factor", rope.long_frequencies);
  rope.factor = parameters.Positive("factor", max_tokens / rope.context);
  rope.magnitude = parameters.Positive(
      "attention_factor",
      std::sqrt(1 + std::log(std::max(rope.factor, 1.0)) / std::log(rope.context)));
}

// The features of a head that turn.
int64_t TurningFeatures(const Config& parameters, const RopeSetting& setting, bool proportional) {
  constexpr char kKey[] = "partial_rotary_factor";
  if (!setting.share && !proportional) parameters.Require(kKey, 1);
  const double share = parameters.Positive(kKey, setting.share.value_or(1));
  const auto features = static_cast<int64_t>(setting.head_size * std::min(share, 1.0));
  if (share > 1 || features < 2 || (features % 2 != 0 && !proportional)) {
    parameters.Refuse(kKey, "it must leave an even number of a head's features to turn");
  }
  return features / 2 * 2;
}

}  // namespace

double YarnMagnitude(double factor, double mscale) {
  return 1 + 0.1 * mscale * std::log(std::max(factor, 1.0));
}

Rope ReadRope(const Config& parameters, const RopeSetting& setting) {
  const std::string key = parameters.Has("rope_type") ? "rope_type" : "type";
  const std::string type = parameters.Text(key, "default");
  Rope rope{.type = type, .theta = parameters.Positive("rope_theta", setting.theta)};
  rope.context = setting.context > 0
                     ? setting.context
                     : parameters.Positive("original_max_position_embeddings", setting.max_tokens);
  for (const double size : parameters.Numbers("mrope_section")) {
    rope.sections.push_back(static_cast<int64_t>(std::min<double>(size, kMaxSize)));
  }
  // A proportional rope has a whole head's frequencies, of which the slow ones are 0.
  const bool proportional = type == "proportional";
  const int64_t turning = TurningFeatures(parameters, setting, proportional);
  const int64_t size = proportional ? setting.head_size : turning;
  for (int64_t i = 0; i < size; i += 2) {
    rope.frequencies.push_back(i < turning ? std::pow(rope.theta, -static_cast<double>(i) / size)
                                           : 0);
  }
  if (type == "linear" || proportional) {
    rope.factor = proportional ? parameters.Positive("factor", 1) : parameters.Positive("factor");
    for (float& frequency : rope.frequencies) SlowDown(frequency, rope.factor, 1);
  } else if (type == "llama3") {
    ScaleAsLlama3(parameters, rope.context, rope);
  } else if (type == "longrope" || type == "su" ||
             (type == "yarn" && parameters.Has("long_factor"))) {
    ScaleAsLongRope(parameters, setting.max_tokens, rope);  // Early Phi-3 configs had those names.
  } else if (type == "yarn") {
    ScaleAsYarn(parameters, rope.context, rope.theta, setting.max_tokens, rope);
  } else if (type != "default" && type != "dynamic") {  // Dynamic acts only past max_tokens.
    parameters.Refuse(key,
                      absl::StrCat("Beacon knows only the rope types default, linear, dynamic, ",
                                   "llama3, yarn, longrope and proportional; ", kUsePython));
  }
  return rope;
}

Rotation::Rotation(const Rope& rope, const Positions& positions, const at::Tensor& like)
    : interleaved_(rope.interleaved) {
  const bool is_long = !rope.long_frequencies.empty() && positions.length > rope.context;
  const at::Tensor frequencies =
      at::tensor(at::ArrayRef(is_long ? rope.long_frequencies : rope.frequencies))
          .to(like.device());
  const at::Tensor angles =
      at::arange(positions.first, positions.first + positions.count, frequencies.options())
          .view({-1, 1, 1}) *
      frequencies;
  cosines_ = (angles.cos() * rope.magnitude).repeat({1, 1, 2}).to(like.scalar_type());
  sines_ = (angles.sin() * rope.magnitude).to(like.scalar_type());
}

at::Tensor Rotation::operator()(const at::Tensor& x) const {
  const int64_t half = sines_.size(2);
  at::Tensor pairs = x.narrow(3, 0, 2 * half);
  if (interleaved_) pairs = pairs.unflatten(3, {half, 2}).mT().flatten(3);
  at::Tensor turned = pairs * cosines_;
  turned.narrow(3, 0, half).addcmul_(pairs.narrow(3, half, half), sines_, -1);
  turned.narrow(3, half, half).addcmul_(pairs.narrow(3, 0, half), sines_);
  return x.size(3) == 2 * half ? turned : at::cat({turned, x.slice(3, 2 * half)}, 3);
}

}  // namespace beacon
