#include "client/export/mlx/families.h"

#include <algorithm>
#include <array>

#include "client/models/rope.h"

namespace beacon::mlx {
namespace {

constexpr int kLlama = kWindows | kAttentionBias | kMlpBias | kScaledRope;
constexpr int kHybrid = kAttentionBias | kScaledRope | kPartialRope;

constexpr auto kFamilies = std::to_array<Family>({
    {"deepseek_v3", "deepseek_v3", "DeepseekV3", kAttentionBias | kScaledRope | kNeverTied},
    {"gemma2", "gemma2", "Gemma2", kGelu | kAlwaysTied},
    {"gemma3_text", "gemma3_text", "Gemma3", kGelu | kScaledRope},
    {"gemma4_text", "gemma4_text", "Gemma4", kGelu | kWindows | kScaledRope},
    {"glm4_moe", "glm4_moe", "Glm4Moe", kAttentionBias | kPartialRope | kNeverTied},
    {"granite", "granite", "Granite", kAttentionBias | kMlpBias | kScaledRope | kWholeHeads},
    {"llama", "llama", "Llama", kLlama & ~kWindows},
    {"ministral3", "ministral3", "Ministral3", kScaledRope | kRopeParameters},
    {"mistral", "mistral", "Mistral", kScaledRope},
    {"mixtral", "mixtral", "Mixtral", kWholeHeads},
    {"olmo3", "olmo3", "Olmo3", kWindows | kAttentionBias | kScaledRope},
    {"phi3", "phi3", "Phi3", kScaledRope | kPartialRope | kWholeHeads},
    {"qwen2", "qwen2", "Qwen2", kScaledRope | kWholeHeads},
    {"qwen3", "qwen3", "Qwen3", kScaledRope},
    {"qwen3_5_moe_text", "qwen3_5_moe", "Qwen3_5Moe", kHybrid | kRopeParameters},
    {"qwen3_5_text", "qwen3_5", "Qwen3_5", kHybrid | kRopeParameters},
    {"qwen3_moe", "qwen3_moe", "Qwen3Moe", 0},
    {"qwen3_next", "qwen3_next", "Qwen3Next", kHybrid},
    {"qwen3_vl_text", "qwen3", "Qwen3", kScaledRope},
    {"smollm3", "smollm3", "SmolLM3", kLlama},
});

// mlx-lm works out how much a scaled rope lengthens queries and keys, and takes no such number.
void DeriveMagnitude(const Family& family, Json& rope) {
  if (!rope.is_object()) return;
  rope.erase("attention_factor");
  const Json type = Member(rope, "type");
  if (type == "longrope") rope.erase("factor");
  if (family.Is("phi3") && type != "longrope" && type != "linear") rope = nullptr;
  if (Member(rope, "type") != "yarn") return;
  const auto magnitude = [&](const char* key, double fallback) {
    const Json& mscale = Member(rope, key);
    return YarnMagnitude(rope.at("factor"), mscale.is_number() ? mscale.get<double>() : fallback);
  };
  rope["attention_factor"] = magnitude("mscale", 1) / magnitude("mscale_all_dim", 0);
}

}  // namespace

const Family* FamilyOf(const std::string& type) {
  auto found = std::ranges::find(kFamilies, type, &Family::model_type);
  if (found == kFamilies.end()) found = std::ranges::find(kFamilies, type, &Family::mlx_type);
  return found == kFamilies.end() ? nullptr : &*found;
}

Json AsRun(Json config, const Family& family) {
  for (const char* key : {"hidden_act", "hidden_activation", "rope_interleave"}) config.erase(key);
  if (!family.Has(kAttentionBias)) config.erase("attention_bias");
  if (!family.Has(kMlpBias)) config.erase("mlp_bias");
  if (!family.Has(kScaledRope)) config.erase("rope_scaling");
  if (family.Has(kWholeHeads)) config.erase("head_dim");
  if (!family.Has(kRopeParameters) && !family.Is("gemma4_text")) config.erase("rope_parameters");
  if (family.Is("olmo3")) {
    // mlx-lm gives the blocks with a window the same base, unscaled.
    const Json base = Member(config, "rope_theta");
    config["rope_parameters"]["sliding_attention"]["rope_theta"] = base;
  }
  if (family.Is("gemma3_text")) config.erase("final_logit_softcapping");
  for (const char* key : {"rope_scaling", "rope_parameters"}) {
    if (config.contains(key)) DeriveMagnitude(family, config[key]);
  }
  return config;
}

}  // namespace beacon::mlx
