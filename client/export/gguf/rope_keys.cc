#include "client/export/gguf/rope_keys.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <vector>

namespace beacon::gguf {
namespace {

constexpr char kDivisors[] = "rope_freqs.weight";
constexpr char kShortDivisors[] = "rope_factors_short.weight";
constexpr char kLongDivisors[] = "rope_factors_long.weight";
constexpr float kNeverTurns = 1e30F;
constexpr double kTolerance = 1e-5;

double PlainFrequency(double theta, size_t index, size_t count) {
  return std::pow(theta, -static_cast<double>(index) / static_cast<double>(count));
}

std::vector<float> Divisors(double theta, const std::vector<float>& frequencies) {
  std::vector<float> divisors;
  divisors.reserve(frequencies.size());
  for (const float frequency : frequencies) {
    const double plain = PlainFrequency(theta, divisors.size(), frequencies.size());
    divisors.push_back(frequency > 0 ? static_cast<float>(plain / frequency) : kNeverTurns);
  }
  return divisors;
}

void AddYarn(const Rope& rope, Network& network) {
  Json& keys = network.keys;
  if (network.family == "deepseek2") {
    keys["rope.scaling.yarn_log_multiplier"] = 0.1 * rope.mscale_all_dim;
  } else if (network.family == "mistral3") {
    keys["rope.scaling.yarn_log_multiplier"] = rope.mscale_all_dim;
    keys["rope.scaling.yarn_beta_fast"] = rope.beta_fast;
    keys["rope.scaling.yarn_beta_slow"] = rope.beta_slow;
  } else if (const double excess = rope.magnitude / YarnMagnitude(rope.factor, 1);
             std::abs(excess - 1) > kTolerance && !network.family.starts_with("gemma")) {
    // In Gemma, this key would reach the blocks with a window too.
    keys["rope.scaling.attn_factor"] = excess;
  }
}

void ReadYarn(const Config& keys, const Network& network, Json& rope) {
  const double multiplier = keys.NotNegative("rope.scaling.yarn_log_multiplier", 0);
  if (network.family == "deepseek2" && multiplier > 0) {
    rope["mscale"] = 10 * multiplier;
    rope["mscale_all_dim"] = 10 * multiplier;
  }
  if (network.family == "mistral3") {
    rope["beta_fast"] = keys.Positive("rope.scaling.yarn_beta_fast", 32);
    rope["beta_slow"] = keys.Positive("rope.scaling.yarn_beta_slow", 1);
    if (multiplier > 0) rope.update({{"mscale", 1.0}, {"mscale_all_dim", multiplier}});
  }
  if (keys.Has("rope.scaling.attn_factor")) {
    rope["attention_factor"] =
        keys.Positive("rope.scaling.attn_factor") * YarnMagnitude(rope.at("factor"), 1);
  }
}

// Llama 3 leaves high frequencies alone, divides low ones by `factor`, and between two thresholds
// blends the two in a proportion that is linear in the frequency. The file holds only the result,
// so the thresholds are found from the line through the blended frequencies.
void ReadLlama3(const std::vector<float>& divisors, double theta, int64_t max_tokens, Json& rope) {
  const double factor = std::ranges::max(divisors);
  if (factor < 1 + kTolerance) return;
  struct Point {
    double frequency;
    double blend;  // 1 where the frequency is left alone.
  };
  Point alone{2, 1};
  Point divided{0, 0};
  std::vector<Point> blended;
  for (size_t i = 0; i < divisors.size(); ++i) {
    const Point point{PlainFrequency(theta, i, divisors.size()),
                      (factor / divisors[i] - 1) / (factor - 1)};
    if (point.blend > 1 - kTolerance) {
      alone = point;
    } else if (point.blend > kTolerance) {
      blended.push_back(point);
    } else if (divided.frequency == 0) {
      divided = point;
    }
  }
  const auto slope_of = [](const Point& a, const Point& b) {
    return (a.blend - b.blend) / (a.frequency - b.frequency);
  };
  const Point anchor = blended.empty() ? alone : blended.front();
  double slope = slope_of(anchor, blended.size() > 1 ? blended.back() : divided);
  if (blended.size() == 1) slope = std::max(slope, slope_of(alone, anchor));

  const int64_t context = std::clamp<int64_t>(max_tokens / 2, 1, 8192);
  const auto tidy = [](double x) {
    return std::abs(x - std::round(x)) < 1e-4 * x ? std::round(x) : x;
  };
  const auto turns = [&](double blend) {
    const double frequency = anchor.frequency + (blend - anchor.blend) / slope;
    return tidy(frequency * static_cast<double>(context) / (2 * std::numbers::pi));
  };
  rope.update({{"rope_type", "llama3"},
               {"factor", tidy(factor)},
               {"low_freq_factor", turns(0)},
               {"high_freq_factor", turns(1)},
               {"original_max_position_embeddings", context}});
}

}  // namespace

void AddRope(const Rope& rope, Network& network) {
  Json& keys = network.keys;
  keys["rope.dimension_count"] = 2 * rope.frequencies.size();
  keys["rope.freq_base"] = rope.theta;
  const auto context = static_cast<int64_t>(rope.context);
  if (rope.type == "linear" || rope.type == "yarn") {
    keys["rope.scaling.type"] = rope.type;
    keys["rope.scaling.factor"] = rope.factor;
    if (context > 0) keys["rope.scaling.original_context_length"] = context;
    if (rope.type == "yarn") AddYarn(rope, network);
  } else if (!rope.long_frequencies.empty()) {
    keys["rope.scaling.original_context_length"] = context;
    keys["rope.scaling.attn_factor"] = rope.magnitude;
    network.divisors[kShortDivisors] = Divisors(rope.theta, rope.frequencies);
    network.divisors[kLongDivisors] = Divisors(rope.theta, rope.long_frequencies);
  } else if (rope.type == "llama3" || network.family == "gemma4") {
    network.divisors[kDivisors] = Divisors(rope.theta, rope.frequencies);
  }
  if (network.family.starts_with("qwen35") || network.family.starts_with("qwen3vl")) {
    // For text, any sections give the same rotation. These are Qwen3.5's.
    std::vector<int64_t> sections = rope.sections;
    if (sections.empty()) sections = {11, 11, 10};
    sections.resize(4);
    keys["rope.dimension_sections"] = sections;
  }
}

Json RopeParameters(const Config& keys, const Network& network, int64_t head_size) {
  const std::string& family = network.family;
  const double theta = keys.Positive("rope.freq_base", 10000);
  const int64_t max_tokens = keys.Size("context_length");
  const int64_t context = keys.Size("rope.scaling.original_context_length", max_tokens);
  Json rope = {{"rope_type", "default"}, {"rope_theta", theta}};
  if (family == "phi3" || family == "glm4moe" || family == "qwen3next" ||
      family.starts_with("qwen35")) {
    rope["partial_rotary_factor"] =
        static_cast<double>(keys.Size("rope.dimension_count", head_size)) / head_size;
  }
  const std::string type = keys.Text("rope.scaling.type", "linear");
  if (const double factor = keys.NotNegative("rope.scaling.factor", 0);
      factor > 0 && (type == "linear" || type == "yarn")) {
    rope.update({{"rope_type", type}, {"factor", factor}});
    if (type == "yarn") {
      rope["original_max_position_embeddings"] = context;
      ReadYarn(keys, network, rope);
    }
  }

  const auto& divisors = network.divisors;
  if (family == "phi3" && divisors.contains(kShortDivisors) && divisors.contains(kLongDivisors)) {
    rope.update({{"rope_type", "longrope"},
                 {"short_factor", divisors.at(kShortDivisors)},
                 {"long_factor", divisors.at(kLongDivisors)},
                 {"original_max_position_embeddings", context},
                 {"factor", std::max(1.0, static_cast<double>(max_tokens) / context)},
                 {"attention_factor", keys.Positive("rope.scaling.attn_factor", 1)}});
  } else if (family == "gemma4" && divisors.contains(kDivisors)) {
    const std::vector<float>& all = divisors.at(kDivisors);
    const double turning = std::ranges::count_if(all, [](float x) { return x < kNeverTurns; });
    rope.update({{"rope_type", "proportional"}, {"partial_rotary_factor", turning / all.size()}});
  } else if ((family == "llama" || family == "mistral3") && divisors.contains(kDivisors)) {
    ReadLlama3(divisors.at(kDivisors), theta, max_tokens, rope);
  }

  // In these, blocks with a window have a rope of their own, which is never scaled.
  const bool is_olmo = family == "olmo2";
  if (family != "gemma3" && family != "gemma4" && !is_olmo) return rope;
  const Json local = {{"rope_type", "default"},
                      {"rope_theta", is_olmo ? theta : keys.Positive("rope.freq_base_swa", 10000)}};
  return {{"full_attention", rope}, {"sliding_attention", local}};
}

}  // namespace beacon::gguf
