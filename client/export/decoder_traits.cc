#include "client/export/decoder_traits.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <variant>

#include "client/checkpoint/json.h"
#include "common/status.h"

namespace beacon {
namespace {

// Keys hold float32, and a rope's frequencies pass through a few such numbers.
constexpr double kTolerance = 1e-4;

const char* NameOf(Nonlinearity nonlinearity) {
  constexpr std::array kNames = {"silu", "gelu", "gelu_pytorch_tanh", "quick_gelu", "relu"};
  return kNames.at(static_cast<size_t>(nonlinearity));
}

void Describe(const Rope& rope, Json& traits) {
  traits["rope frequencies"] = rope.frequencies;
  traits["rope frequencies for long texts"] = rope.long_frequencies;
  traits["rope attention factor"] = rope.magnitude;
  traits["interleaved rope"] = rope.interleaved;
}

void Describe(const Attention& part, int64_t context, Json& traits) {
  traits = {{"layer type", "attention"},
            {"heads", part.heads},
            {"key and value heads", part.key_value_heads},
            {"head size", part.head_size},
            {"sliding window", part.window < context ? part.window : 0},
            {"attention scale", part.scale},
            {"attention soft cap", part.score_cap},
            {"query scaling by position", part.query_growth},
            {"attention_bias", part.query.has_bias || part.fused.has_bias},
            {"bias of the attention's output", part.output.has_bias},
            {"rope", part.rope.has_value()}};
  if (part.rope) Describe(*part.rope, traits);
}

void Describe(const LatentAttention& part, int64_t /*context*/, Json& traits) {
  traits = {{"layer type", "latent attention"},
            {"heads", part.heads},
            {"q_lora_rank", part.query_rank},
            {"attention scale", part.scale},
            {"attention_bias", part.output.has_bias}};
  Describe(part.rope, traits);
}

void Describe(const Recurrence& part, int64_t /*context*/, Json& traits) {
  traits = {{"layer type", "linear attention"},
            {"linear_key_head_dim", part.key_size},
            {"linear_value_head_dim", part.value_size}};
}

Json Describe(const DecoderBlock& block, int64_t context) {
  Json traits;
  std::visit([&](const auto& mixer) { Describe(mixer, context, traits); }, block.mixer);
  traits["experts"] = block.experts ? block.experts->count : 0;
  traits["MLP width"] = block.mlp ? block.mlp->width : 0;
  if (block.mlp) {
    traits["activation"] = NameOf(block.mlp->nonlinearity);
    traits["mlp_bias"] = block.mlp->down.has_bias;
  }
  if (const auto& experts = block.experts) {
    traits["experts' activation"] = NameOf(experts->each.nonlinearity);
    traits["experts for a token"] = experts->active;
    traits["sigmoid router"] = experts->scoring == Experts::Scoring::kSigmoid;
    traits["norm_topk_prob"] = experts->normalized;
    traits["routed_scaling_factor"] = experts->scale;
    traits["groups of experts"] = experts->active_groups < experts->groups ? experts->groups : 1;
  }
  return traits;
}

Json Describe(const Decoder& decoder) {
  return {{"blocks", decoder.blocks.size()},
          {"rms_norm_eps", decoder.norm_epsilon},
          {"embedding scale", decoder.embedding_scale},
          {"residual scale", decoder.branch_scale},
          {"logit scale", decoder.logit_divisor},
          {"logit soft cap", decoder.logit_cap}};
}

bool IsNear(const Json& a, const Json& b) {
  if (!a.is_number_float() || !b.is_number_float()) return a == b;
  return std::abs(a.get<double>() - b.get<double>()) <= kTolerance * std::abs(a.get<double>());
}

absl::Status Compare(const Json& model, const Json& run, const std::string& where,
                     const std::string& runtime) {
  for (const auto& [trait, value] : model.items()) {
    const Json& other = Member(run, trait);
    if (!value.is_array() && !IsNear(value, other)) {
      return Invalid(where, " has ", trait, " ", Quote(value), ", where ", runtime, " would use ",
                     Quote(other));
    }
    if (value.is_array() &&
        !std::equal(value.begin(), value.end(), other.begin(), other.end(), IsNear)) {
      return Invalid(where, " has other ", trait, " than ", runtime, " would use");
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status CheckSameFunction(const Decoder& model, const Decoder& run, int64_t context,
                               const std::string& runtime) {
  RETURN_IF_ERROR(Compare(Describe(model), Describe(run), "it", runtime));
  for (size_t i = 0; i < model.blocks.size(); ++i) {
    RETURN_IF_ERROR(Compare(Describe(model.blocks[i], context), Describe(run.blocks[i], context),
                            absl::StrCat("block ", i), runtime));
  }
  return absl::OkStatus();
}

}  // namespace beacon
