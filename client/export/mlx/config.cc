#include "client/export/mlx/config.h"

#include <algorithm>
#include <cmath>
#include <variant>

#include "client/checkpoint/checkpoint.h"
#include "client/export/decoder_traits.h"
#include "client/export/mlx/families.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::mlx {
namespace {

// A wrapper keeps a few of its language model's keys outside text_config.
Json TextConfig(const Json& config) {
  Json text = Member(config, "text_config");
  if (!text.is_object()) return config;
  for (const char* key : {"bos_token_id", "eos_token_id", "pad_token_id", "dtype", "torch_dtype",
                          "tie_word_embeddings"}) {
    if (!Member(config, key).is_null()) text[key] = config.at(key);
  }
  return text;
}

// The source's own parameters where they scale the rope, made whole for mlx-lm; else null.
Json ScalingOf(const Rope& rope, const Json& source) {
  if (rope.type == "default" || rope.type == "dynamic") return nullptr;
  const Json& given = Member(source, "rope_parameters");
  Json scaling = Member(source, "rope_scaling");
  if (scaling.empty()) scaling = given.contains("full_attention") ? given["full_attention"] : given;
  for (const char* key : {"rope_theta", "mrope_section", "mrope_interleaved"}) scaling.erase(key);
  scaling["type"] = rope.type;
  scaling["rope_type"] = rope.type;
  if (rope.type != "llama3") scaling["factor"] = rope.factor;
  if (rope.type != "linear") {
    scaling["original_max_position_embeddings"] = static_cast<int64_t>(rope.context);
  }
  return scaling;
}

void SetRope(const Rope& rope, double share, const Json& source, const Family& family,
             Json& config) {
  const Json scaling = ScalingOf(rope, source);
  if (share < 1 || family.Has(kPartialRope)) config["partial_rotary_factor"] = share;
  if (rope.type == "longrope") {
    config["original_max_position_embeddings"] = static_cast<int64_t>(rope.context);
  }
  if (!family.Has(kRopeParameters)) {
    config.update({{"rope_theta", rope.theta}, {"rope_scaling", scaling}});
    return;
  }
  Json parameters = scaling.is_null() ? Json{{"rope_type", "default"}} : scaling;
  parameters["rope_theta"] = rope.theta;
  if (family.Has(kPartialRope)) parameters["partial_rotary_factor"] = share;
  config["rope_parameters"] = parameters;
}

// Gemma 4 has other heads and another rope in its blocks of full attention.
void SetGemma4(const Attention& part, Json& config) {
  const Rope& rope =
      part.rope.value();  // NOLINT(bugprone-unchecked-optional-access): all have one.
  const bool is_local = part.window > 0;
  const double turning = std::ranges::count_if(rope.frequencies, [](float x) { return x > 0; });
  Json parameters = {{"rope_type", rope.type}, {"rope_theta", rope.theta}};
  if (rope.type == "proportional")
    parameters["partial_rotary_factor"] = 2 * turning / part.head_size;
  if (rope.factor != 1) parameters["factor"] = rope.factor;
  config["rope_parameters"][is_local ? "sliding_attention" : "full_attention"] = parameters;
  config[is_local ? "head_dim" : "global_head_dim"] = part.head_size;
  config[is_local ? "num_key_value_heads" : "num_global_key_value_heads"] = part.key_value_heads;
  if (!is_local) config["attention_k_eq_v"] = part.value.name.empty();
}

void SetMixer(const Attention& part, const Json& source, const Family& family, Json& config) {
  config["num_attention_heads"] = part.heads;
  if (family.Has(kWindows)) {
    config["layer_types"].push_back(part.window > 0 ? "sliding_attention" : "full_attention");
  }
  if (part.window > 0) config["sliding_window"] = part.window;
  if (family.Is("gemma4_text")) return SetGemma4(part, config);
  config["num_key_value_heads"] = part.key_value_heads;
  config["head_dim"] = part.head_size;
  if (family.Has(kAttentionBias)) config["attention_bias"] = part.query.has_bias;
  if (family.Has(kGelu) && !config.contains("query_pre_attn_scalar")) {
    config["query_pre_attn_scalar"] = std::lround(1 / (part.scale * part.scale));
  }
  if (family.Is("gemma2")) config["attn_logit_softcapping"] = part.score_cap;
  if (family.Is("granite")) config["attention_multiplier"] = part.scale;
  if (family.Is("glm4_moe")) config["use_qk_norm"] = !part.query_norm.name.empty();
  if (!part.rope) return;
  if (part.window > 0 && family.Is("gemma3_text")) {
    config["rope_local_base_freq"] = part.rope->theta;
  } else if (part.window == 0 || !family.Is("olmo3")) {
    const double share = 2.0 * part.rope->frequencies.size() / part.head_size;
    SetRope(*part.rope, share, source, family, config);
  }
  if (family.Is("ministral3")) {
    config["rope_parameters"].update(
        {{"llama_4_scaling_beta", part.query_growth},
         {"original_max_position_embeddings", static_cast<int64_t>(part.rope->context)}});
  }
}

void SetMixer(const LatentAttention& part, const Json& source, const Family& family, Json& config) {
  config.update({{"num_attention_heads", part.heads},
                 {"num_key_value_heads", part.heads},
                 {"q_lora_rank", part.query_rank > 0 ? Json(part.query_rank) : Json()},
                 {"kv_lora_rank", part.key_value_rank},
                 {"qk_nope_head_dim", part.plain_size},
                 {"qk_rope_head_dim", part.rope_size},
                 {"v_head_dim", part.value_size}});
  SetRope(part.rope, 1, source, family, config);
}

void SetMixer(const Recurrence& part, const Json& /*source*/, const Family& /*family*/,
              Json& config) {
  config.update({{"linear_num_key_heads", part.key_heads},
                 {"linear_num_value_heads", part.value_heads},
                 {"linear_key_head_dim", part.key_size},
                 {"linear_value_head_dim", part.value_size},
                 {"linear_conv_kernel_dim", part.kernel_size}});
}

void SetExperts(const Experts& experts, int64_t shared_width, const Family& family, Json& config) {
  const bool is_sigmoid = experts.scoring == Experts::Scoring::kSigmoid;
  config.erase("num_local_experts");
  config[is_sigmoid             ? "n_routed_experts"
         : family.Is("mixtral") ? "num_local_experts"
                                : "num_experts"] = experts.count;
  config[family.Is("gemma4_text") ? "top_k_experts" : "num_experts_per_tok"] = experts.active;
  if (family.Is("mixtral") || family.Is("gemma4_text")) return;
  config["norm_topk_prob"] = experts.normalized;
  if (is_sigmoid) {
    config.update({{"n_group", experts.groups},
                   {"topk_group", experts.active_groups},
                   {"n_shared_experts", shared_width / experts.each.width},
                   {"routed_scaling_factor", experts.scale}});
    return;
  }
  if (!config.contains("decoder_sparse_step")) config["decoder_sparse_step"] = 1;
  if (Member(config, "mlp_only_layers").is_null()) config["mlp_only_layers"] = Json::array();
}

// One more than the index of the first block for which `holds`.
template <typename Predicate>
int64_t PeriodOf(const Decoder& decoder, Predicate holds) {
  return std::ranges::find_if(decoder.blocks, holds) - decoder.blocks.begin() + 1;
}

// mlx-lm ignores the lists of each block's kind, in the families that these keys serve.
void SetPeriods(const Decoder& decoder, const Family& family, Json& config) {
  const int64_t period = PeriodOf(decoder, [](const DecoderBlock& block) {
    const auto* attention = std::get_if<Attention>(&block.mixer);
    return attention != nullptr && attention->window == 0;
  });
  if (family.Is("gemma3_text")) config["sliding_window_pattern"] = period;
  if (config.contains("linear_num_key_heads")) config["full_attention_interval"] = period;
  if (config.contains("n_routed_experts")) {
    config["first_k_dense_replace"] =
        PeriodOf(decoder, [](const DecoderBlock& block) { return block.experts.has_value(); }) - 1;
  }
}

Json SpellOut(const Decoder& decoder, const Json& source, const Family& family) {
  Json config = source;
  for (const char* key :
       {"rope_parameters", "rope_scaling", "rope_theta", "layer_types", "mlp_layer_types",
        "per_layer_config", "quantization_config", "auto_map"}) {
    config.erase(key);
  }
  config.update({{"model_type", family.mlx_type},
                 {"architectures", Json::array({absl::StrCat(family.model_class, "ForCausalLM")})},
                 {"vocab_size", decoder.vocabulary},
                 {"hidden_size", decoder.width},
                 {"num_hidden_layers", decoder.blocks.size()},
                 {"max_position_embeddings", decoder.max_tokens},
                 {"rms_norm_eps", decoder.norm_epsilon}});
  if (family.Has(kGelu)) {
    config["final_logit_softcapping"] = decoder.logit_cap > 0 ? Json(decoder.logit_cap) : Json();
  }
  // From the older keys, transformers would give the blocks with a window another rope.
  if (family.Is("olmo3") && source.contains("rope_parameters")) {
    config["rope_parameters"] = source.at("rope_parameters");
  }
  if (family.Is("granite")) {
    config.update({{"logits_scaling", decoder.logit_divisor},
                   {"embedding_multiplier", decoder.embedding_scale},
                   {"residual_multiplier", decoder.branch_scale}});
  }
  if (family.Is("gemma4_text")) {
    config.update({{"hidden_size_per_layer_input", 0}, {"num_kv_shared_layers", 0}});
  }
  for (const DecoderBlock& block : decoder.blocks) {
    std::visit([&](const auto& mixer) { SetMixer(mixer, source, family, config); }, block.mixer);
    if (block.experts) SetExperts(*block.experts, block.mlp ? block.mlp->width : 0, family, config);
    if (!block.mlp || (block.experts && !family.Is("gemma4_text"))) continue;
    config["intermediate_size"] = block.mlp->width;
    if (family.Has(kMlpBias)) config["mlp_bias"] = block.mlp->down.has_bias;
  }
  SetPeriods(decoder, family, config);
  return config;
}

absl::StatusOr<Json> CheckedConfig(const Model& model, const Json& source,
                                   std::vector<std::string>& warnings) {
  const Family* family = model.decoder ? FamilyOf(model.decoder->model_type) : nullptr;
  if (family == nullptr) return Invalid("Beacon knows no model of mlx-lm's for it");
  const Decoder& decoder = *model.decoder;
  Json config = SpellOut(decoder, TextConfig(source), *family);

  const bool has_windows = family->Has(kWindows) || family->Is("gemma3_text");
  int64_t context = decoder.max_tokens;
  size_t windowed = 0;
  for (const DecoderBlock& block : decoder.blocks) {
    const auto* attention = std::get_if<Attention>(&block.mixer);
    if (attention == nullptr || attention->window == 0) continue;
    ++windowed;
    if (!has_windows) context = std::min(context, attention->window);
  }
  if (has_windows &&
      (windowed == decoder.blocks.size() || (windowed == 0 && family->Is("olmo3")))) {
    return Invalid("mlx-lm needs its layer_types to have both full and sliding attention");
  }
  ASSIGN_OR_RETURN(const Model run,
                   DescribeConfig(Checkpoint::FromConfig(AsRun(PlainConfig(config), *family), {})));
  RETURN_IF_ERROR(CheckSameFunction(decoder, *run.decoder, context, "mlx-lm"));
  if (context < decoder.max_tokens) {
    warnings.push_back(
        absl::StrCat("mlx-lm runs this family with no sliding window, so it is right ",
                     "only for the first ", context, " tokens of a text"));
  }
  if (Member(Member(config, "rope_scaling"), "type") == "longrope") {
    warnings.emplace_back("mlx-lm uses LongRoPE's long factors for short texts too");
  }
  return config;
}

}  // namespace

absl::StatusOr<Json> ConfigFor(const Model& model, const Json& source,
                               std::vector<std::string>& warnings) {
  absl::StatusOr<Json> config = CheckedConfig(model, source, warnings);
  if (config.ok()) return config;
  return Invalid("MLX cannot hold this ", model.family, " model: ", config.status().message(),
                 "; use --format compressed-tensors");
}

Json PlainConfig(const Json& config) {
  Json plain = TextConfig(config);
  for (const char* key : {"quantization", "quantization_config"}) plain.erase(key);
  const Json& type = Member(plain, "model_type");
  if (const Family* family = type.is_string() ? FamilyOf(type) : nullptr) {
    plain["model_type"] = family->plain_type();
    plain["architectures"] = Json::array({absl::StrCat(family->model_class, "ForCausalLM")});
  }
  return plain;
}

}  // namespace beacon::mlx
