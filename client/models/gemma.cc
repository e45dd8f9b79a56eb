#include <absl/strings/numbers.h>

#include <cmath>

#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {
namespace {

Config WithGemmaDefaults(const Config& file) {
  return file.WithDefaults({{"vocab_size", 262208},
                            {"hidden_size", 2304},
                            {"intermediate_size", 9216},
                            {"num_hidden_layers", 26},
                            {"num_attention_heads", 8},
                            {"num_key_value_heads", 4},
                            {"head_dim", 256},
                            {"max_position_embeddings", 131072},
                            {"sliding_window", 4096},
                            {"tie_word_embeddings", true}});
}

// Every `period`th block attends to all tokens.
Decoder ReadGemma(const Config& config, Ropes ropes, int64_t period) {
  Decoder decoder = ReadDecoder(config, ropes);
  const bool attention_bias = config.Flag("attention_bias", false);
  SetBiases(decoder, attention_bias, attention_bias);
  AddNormsAfterBranches(decoder);
  decoder.norm_kind = Norm::Kind::kRmsPlusOne;
  decoder.embedding_scale = std::sqrt(decoder.width);
  decoder.logit_cap = config.Positive("final_logit_softcapping", 0);
  for (DecoderBlock& block : decoder.blocks) {
    block.mlp->nonlinearity = ReadNonlinearity(config, "hidden_activation", "gelu_pytorch_tanh");
    block.attention().scale = 1 / std::sqrt(config.Positive("query_pre_attn_scalar", 256));
  }
  ReadWindows(config, [period](int64_t block) { return (block + 1) % period != 0; }, decoder);
  return decoder;
}

// Gemma 4's blocks of full attention have heads of their own, which a config gives in either way.
void ReadGlobalHeads(const Config& config, Decoder& decoder) {
  const bool keys_are_values = config.Flag("attention_k_eq_v", false);
  const auto resize = [](const Config& from, const char* size_key, int64_t size,
                         const char* heads_key, Attention& attention) {
    attention.head_size = from.Integer(size_key, size, 2, kMaxHeadSize);
    if (attention.head_size % 2 != 0) from.Refuse(size_key, "a head's size must be even");
    if (heads_key == nullptr) return;
    attention.key_value_heads = from.Size(heads_key, attention.key_value_heads);
    if (attention.heads % attention.key_value_heads != 0) {
      from.Refuse(heads_key, "it must divide num_attention_heads");
    }
  };
  for (DecoderBlock& block : decoder.blocks) {
    Attention& attention = block.attention();
    if (attention.window > 0) continue;
    if (keys_are_values) attention.value = {};
    if (config.json().contains("per_layer_config")) continue;
    resize(config, "global_head_dim", 512, keys_are_values ? "num_global_key_value_heads" : nullptr,
           attention);
  }
  const Config by_block = config.Child("per_layer_config");
  for (const auto& entry : by_block.json().items()) {
    size_t index = 0;
    if (!absl::SimpleAtoi(entry.key(), &index) || index >= decoder.blocks.size()) {
      return config.Refuse("per_layer_config", "its keys must be the numbers of blocks");
    }
    const Config own = by_block.Child(entry.key());
    for (const auto& option : own.json().items()) {
      const std::string& key = option.key();
      if (key != "head_dim" && key != "num_key_value_heads") own.Require(key, config.Get(key));
    }
    Attention& attention = decoder.blocks[index].attention();
    resize(own, "head_dim", attention.head_size, "num_key_value_heads", attention);
  }
}

Experts ReadGemmaExperts(const Config& config, const Decoder& decoder) {
  Experts experts = ReadExperts(config, decoder, {.active = "top_k_experts"});
  experts.module = "experts";
  experts.router.name = "router.proj";
  experts.router_gain = "router.scale";
  experts.gate_gains = "router.per_expert_scale";
  experts.input_norm.name = "pre_feedforward_layernorm_2";
  experts.output_norm.name = "post_feedforward_layernorm_2";
  experts.shared_output_norm.name = "post_feedforward_layernorm_1";
  return experts;
}

}  // namespace

Decoder ReadGemma2(const Config& file) {
  const Config config = WithGemmaDefaults(file.WithDefaults({{"vocab_size", 256000},
                                                             {"max_position_embeddings", 8192},
                                                             {"attn_logit_softcapping", 50},
                                                             {"final_logit_softcapping", 30}}));
  config.Require("use_bidirectional_attention", false);
  Decoder decoder = ReadGemma(config, Ropes::kWhole, 2);
  for (DecoderBlock& block : decoder.blocks) {
    block.attention().score_cap = config.Positive("attn_logit_softcapping", 0);
  }
  return decoder;
}

Decoder ReadGemma3(const Config& file) {
  const Config config = WithGemmaDefaults(file);
  config.Require("attn_logit_softcapping", nullptr);
  config.Require("use_bidirectional_attention", false);
  Decoder decoder = ReadGemma(config, Ropes::kOwn, config.Size("sliding_window_pattern", 6));
  AddQueryKeyNorms(decoder);
  ReadRopesByType(config, config.Positive("rope_local_base_freq", 1e4), decoder);
  return decoder;
}

Decoder ReadGemma4(const Config& file) {
  const Json full_rope = {{"rope_type", "proportional"}, {"partial_rotary_factor", 0.25}};
  const Config config =
      WithGemmaDefaults(file.WithDefaults({{"vocab_size", 262144},
                                           {"num_hidden_layers", 30},
                                           {"sliding_window", 512},
                                           {"hidden_size_per_layer_input", 256},
                                           {"rope_parameters", {{"full_attention", full_rope}}}}));
  config.Require("use_bidirectional_attention", "vision");
  config.Require("hidden_size_per_layer_input", 0);
  config.Require("num_kv_shared_layers", 0);
  Decoder decoder = ReadGemma(config, Ropes::kOwn, 6);
  decoder.norm_kind = Norm::Kind::kRms;
  decoder.blocks.back().attention().window = 0;  // Whatever layer_types says.
  AddQueryKeyNorms(decoder);
  ReadGlobalHeads(config, decoder);
  ReadRopesByType(config, 1e4, decoder);
  for (DecoderBlock& block : decoder.blocks) {
    block.attention().scale = 1;
    block.attention().value_norm.kind = Norm::Kind::kRmsNoGain;
    block.output_gain = "layer_scalar";
    if (config.Flag("enable_moe_block", false)) block.experts = ReadGemmaExperts(config, decoder);
  }
  return decoder;
}

}  // namespace beacon
