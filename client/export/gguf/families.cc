#include "client/export/gguf/families.h"

#include <absl/strings/str_replace.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "client/export/gguf/rope_keys.h"
#include "common/status.h"

// The facts here are from src/models of llama.cpp b11434.
namespace beacon::gguf {
namespace {

// llama.cpp's own limits.
constexpr int64_t kMostBlocks = 512;
constexpr int64_t kMostExperts = 1024;

int64_t Depth(const Json& config) { return config.at("num_hidden_layers"); }

// A key that has one value for all blocks, or one for each.
Json InBlock(const Config& keys, const std::string& key, int64_t block) {
  const Json& value = keys.Get(key);
  return value.is_array() && block < std::ssize(value) ? value.at(block) : value;
}

// `marked` where the key says so, or else in all blocks but the last of each `period`.
Json LayerTypes(const Config& keys, const std::string& key, int64_t period, const char* marked,
                int64_t depth) {
  const bool is_listed = keys.Get(key).is_array();
  if (!is_listed) period = keys.Size(key, period);
  Json types = Json::array();
  for (int64_t i = 0; i < depth; ++i) {
    const Json flag = is_listed ? InBlock(keys, key, i) : Json((i + 1) % period != 0);
    types.push_back(flag == Json(true) || flag == 1 ? marked : "full_attention");
  }
  return types;
}

void SetType(const char* model_type, const char* model_class, Json& config) {
  config["model_type"] = model_type;
  config["architectures"] = {absl::StrCat(model_class, "ForCausalLM")};
}

Json CapOf(const Config& keys, const std::string& key, double fallback) {
  const double cap = keys.NotNegative(key, fallback);
  return cap > 0 ? Json(cap) : Json();
}

void AddExperts(const Config& keys, const char* count_key, Json& config) {
  config[count_key] = keys.Integer("expert_count", {}, 1, kMostExperts);
  config["num_experts_per_tok"] = keys.Size("expert_used_count");
}

void Llama(const Config& keys, const Network& network, Json& config) {
  if (keys.Integer("expert_count", 0, 0, kMostExperts) > 0) {
    SetType("mixtral", "Mixtral", config);
    AddExperts(keys, "num_local_experts", config);
    config["sliding_window"] = nullptr;
    return;
  }
  config["attention_bias"] = network.tensors.contains("blk.0.attn_q.bias");
  config["mlp_bias"] = network.tensors.contains("blk.0.ffn_up.bias");
}

void Granite(const Config& keys, const Network& network, Json& config) {
  Llama(keys, network, config);
  config["logits_scaling"] = keys.Positive("logit_scale");
  config["residual_multiplier"] = keys.Positive("residual_scale", 1);
  config["embedding_multiplier"] = keys.Positive("embedding_scale", 1);
  config["attention_multiplier"] =
      keys.Positive("attention.scale", 1 / std::sqrt(config.at("head_dim").get<double>()));
}

void Mistral3(const Config& keys, const Network& /*network*/, Json& config) {
  config["sliding_window"] = nullptr;
  if (const double growth = keys.NotNegative("attention.temperature_scale", 0); growth > 0) {
    config["rope_parameters"]["llama_4_scaling_beta"] = growth;
    config["rope_parameters"]["original_max_position_embeddings"] =
        keys.Size("rope.scaling.original_context_length", keys.Size("context_length"));
  } else {
    SetType("mistral", "Mistral", config);
  }
}

// The heads of these fill the stream's width.
void WholeHeads(const Config& /*keys*/, const Network& /*network*/, Json& config) {
  config.erase("head_dim");
}

void SmolLm3(const Config& /*keys*/, const Network& /*network*/, Json& config) {
  config["no_rope_layer_interval"] = 4;
}

void Olmo(const Config& keys, const Network& network, Json& config) {
  WholeHeads(keys, network, config);
  config["tie_word_embeddings"] = false;
}

// llama.cpp knows the 27B models, whose scores have another scale, by their depth.
void ScaleGemmaScores(int64_t depth_of_27b, Json& config) {
  config["query_pre_attn_scalar"] = Depth(config) == depth_of_27b
                                        ? config.at("hidden_size").get<int64_t>() /
                                              config.at("num_attention_heads").get<int64_t>()
                                        : config.at("head_dim").get<int64_t>();
}

void Gemma2(const Config& keys, const Network& /*network*/, Json& config) {
  ScaleGemmaScores(46, config);
  config["attn_logit_softcapping"] = keys.Positive("attn_logit_softcapping", 50);
  config["final_logit_softcapping"] = keys.Positive("final_logit_softcapping", 30);
  config["tie_word_embeddings"] = true;
}

void Gemma3(const Config& keys, const Network& /*network*/, Json& config) {
  ScaleGemmaScores(62, config);
  config["final_logit_softcapping"] = CapOf(keys, "final_logit_softcapping", 0);
}

void Gemma4(const Config& keys, const Network& network, Json& config) {
  config["final_logit_softcapping"] = CapOf(keys, "final_logit_softcapping", 30);
  config["hidden_size_per_layer_input"] =
      keys.Integer("embedding_length_per_layer_input", 0, 0, kMaxSize);
  config["num_kv_shared_layers"] = keys.Integer("attention.shared_kv_layers", 0, 0, kMostBlocks);
  config["global_head_dim"] = Json(config.at("head_dim"));
  config["head_dim"] = keys.Integer("attention.key_length_swa", {}, 1, kMaxSize);
  const Json types = Member(config, "layer_types");
  for (int64_t i = 0; i < std::ssize(types); ++i) {
    const bool is_global = types[i] == "full_attention";
    config[is_global ? "num_global_key_value_heads" : "num_key_value_heads"] =
        InBlock(keys, "attention.head_count_kv", i);
    if (!is_global) continue;
    config["attention_k_eq_v"] =
        !network.tensors.contains(absl::StrCat("blk.", i, ".attn_v.weight"));
  }
  if (network.tensors.contains("blk.0.ffn_gate_inp.weight")) {
    config["enable_moe_block"] = true;
    config["num_experts"] = keys.Integer("expert_count", {}, 1, kMostExperts);
    config["top_k_experts"] = keys.Size("expert_used_count");
    config["moe_intermediate_size"] = keys.Size("expert_feed_forward_length");
  }
}

void Phi3(const Config& keys, const Network& network, Json& config) {
  WholeHeads(keys, network, config);
  config["original_max_position_embeddings"] =
      keys.Size("rope.scaling.original_context_length", keys.Size("context_length"));
}

void Qwen3Moe(const Config& keys, const Network& /*network*/, Json& config) {
  AddExperts(keys, "num_experts", config);
  config["moe_intermediate_size"] = keys.Size("expert_feed_forward_length");
  config["norm_topk_prob"] = true;
}

void Qwen35(const Config& keys, const Network& network, Json& config) {
  config["layer_types"] =
      LayerTypes(keys, "attention.recurrent_layers", keys.Size("full_attention_interval", 4),
                 "linear_attention", Depth(config));
  config["linear_conv_kernel_dim"] = keys.Size("ssm.conv_kernel");
  config["linear_key_head_dim"] = keys.Size("ssm.state_size");
  config["linear_value_head_dim"] = keys.Size("ssm.state_size");
  config["linear_num_key_heads"] = keys.Size("ssm.group_count");
  config["linear_num_value_heads"] = keys.Size("ssm.time_step_rank");
  if (network.family == "qwen35") return;
  Qwen3Moe(keys, network, config);
  config["shared_expert_intermediate_size"] = keys.Size("expert_shared_feed_forward_length");
}

// The router that DeepSeek-V3 and GLM share.
void AddGroupedExperts(const Config& keys, Json& config) {
  constexpr int kSigmoid = 2;
  if (keys.Get("expert_gating_func") != kSigmoid) {
    keys.Refuse("expert_gating_func", "Beacon runs this family with a sigmoid router");
  }
  AddExperts(keys, "n_routed_experts", config);
  config["moe_intermediate_size"] = keys.Size("expert_feed_forward_length");
  config["n_shared_experts"] = keys.Size("expert_shared_count");
  config["first_k_dense_replace"] = keys.Integer("leading_dense_block_count", 0, 0, kMostBlocks);
  config["routed_scaling_factor"] = keys.Positive("expert_weights_scale", 1);
  config["norm_topk_prob"] = keys.Flag("expert_weights_norm", false);
  config["n_group"] = keys.Size("expert_group_count", 1);
  config["topk_group"] = keys.Size("expert_group_used_count", 1);
}

void Glm4Moe(const Config& keys, const Network& network, Json& config) {
  AddGroupedExperts(keys, config);
  config["attention_bias"] = network.tensors.contains("blk.0.attn_q.bias");
  config["use_qk_norm"] = network.tensors.contains("blk.0.attn_q_norm.weight");
}

void DeepSeek(const Config& keys, const Network& /*network*/, Json& config) {
  AddGroupedExperts(keys, config);
  const int64_t rotated = keys.Integer("rope.dimension_count", {}, 2, kMaxSize);
  // llama.cpp takes models of these depths for the small ones, which have no query latent.
  const bool is_lite = Depth(config) == 26 || Depth(config) == 27;
  const int64_t rank = is_lite ? 0 : keys.Integer("attention.q_lora_rank", 0, 0, kMaxSize);
  config["q_lora_rank"] = rank > 0 ? Json(rank) : Json();
  config["kv_lora_rank"] = keys.Size("attention.kv_lora_rank");
  config["qk_rope_head_dim"] = rotated;
  config["qk_nope_head_dim"] = keys.Size("attention.key_length_mla") - rotated;
  config["v_head_dim"] = keys.Size("attention.value_length_mla");
  config["num_key_value_heads"] = Json(config.at("num_attention_heads"));
  config["rope_interleave"] = true;
  config.erase("head_dim");
}

constexpr char kPostAttention[] = "post_attention_norm";

constexpr auto kFamilies = std::to_array<Family>({
    {"llama", "llama", "Llama", Llama, /*turns_neighbours=*/true},
    {"mistral3", "ministral3", "Ministral3", Mistral3, true},
    {"granite", "granite", "Granite", Granite, true},
    {"smollm3", "smollm3", "SmolLM3", SmolLm3, true},
    {"gemma2", "gemma2", "Gemma2", Gemma2, false, /*window_period=*/2},
    {"gemma3", "gemma3_text", "Gemma3", Gemma3, false, 6},
    {"gemma4", "gemma4_text", "Gemma4", Gemma4, false, 6},
    {"olmo2", "olmo3", "Olmo3", Olmo, false, 4},
    {"phi3", "phi3", "Phi3", Phi3},
    {"qwen2", "qwen2", "Qwen2", WholeHeads},
    {"qwen3", "qwen3", "Qwen3"},
    {"qwen3vl", "qwen3", "Qwen3"},
    {"qwen3moe", "qwen3_moe", "Qwen3Moe", Qwen3Moe},
    {"qwen3vlmoe", "qwen3_moe", "Qwen3Moe", Qwen3Moe},
    {"qwen3next", "qwen3_next", "Qwen3Next", Qwen35, false, 0, kPostAttention},
    {"qwen35", "qwen3_5_text", "Qwen3_5", Qwen35, false, 0, kPostAttention},
    {"qwen35moe", "qwen3_5_moe_text", "Qwen3_5Moe", Qwen35, false, 0, kPostAttention},
    {"glm4moe", "glm4_moe", "Glm4Moe", Glm4Moe, false, 0, kPostAttention},
    {"deepseek2", "deepseek_v3", "DeepseekV3", DeepSeek},
});

}  // namespace

const Family* FamilyNamed(const std::string& name) {
  const auto found = std::ranges::find(kFamilies, name, &Family::name);
  return found == kFamilies.end() ? nullptr : &*found;
}

absl::StatusOr<Json> ConfigOf(const Network& network) {
  const Family* family = FamilyNamed(network.family);
  if (family == nullptr) {
    return Invalid("Beacon does not run the architecture ", Quote(network.family),
                   "; score the file with llama.cpp's llama-perplexity");
  }
  const Config keys(network.keys);
  Json config;
  SetType(family->model_type, family->model_class, config);
  const int64_t width = keys.Size("embedding_length");
  const int64_t heads = keys.Size("attention.head_count");
  const int64_t head_size = keys.Integer("attention.key_length", width / heads, 1, kMaxSize);
  // Further blocks may follow, which only draft tokens.
  const int64_t blocks = keys.Integer("block_count", {}, 1, kMostBlocks);
  const int64_t depth = blocks - keys.Integer("nextn_predict_layers", 0, 0, blocks - 1);
  config["vocab_size"] = keys.Size("vocab_size");
  config["hidden_size"] = width;
  config["num_hidden_layers"] = depth;
  config["intermediate_size"] = InBlock(
      keys, keys.Has("feed_forward_length") ? "feed_forward_length" : "expert_feed_forward_length",
      0);
  config["num_attention_heads"] = heads;
  config["num_key_value_heads"] = keys.Has("attention.head_count_kv")
                                      ? InBlock(keys, "attention.head_count_kv", 0)
                                      : Json(heads);
  config["head_dim"] = head_size;
  config["max_position_embeddings"] = keys.Size("context_length");
  config["rms_norm_eps"] = keys.Positive("attention.layer_norm_rms_epsilon");
  config["tie_word_embeddings"] = !network.tensors.contains("output.weight");
  const int64_t window = keys.Integer("attention.sliding_window", 0, 0, kMaxSize);
  if (family->window_period > 0 && window > 0) {
    config["sliding_window"] = window;
    config["layer_types"] = LayerTypes(keys, "attention.sliding_window_pattern",
                                       family->window_period, "sliding_attention", depth);
  } else if (family->window_period > 0) {
    config["layer_types"] = std::vector<std::string>(depth, "full_attention");
  }
  config["rope_parameters"] = RopeParameters(keys, network, head_size);
  if (family->complete != nullptr) family->complete(keys, network, config);
  if (keys.status().ok()) return config;
  return Invalid(absl::StrReplaceAll(keys.status().message(),
                                     {{"config.json: ", "the key " + network.family + "."}}));
}

}  // namespace beacon::gguf
