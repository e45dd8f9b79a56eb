#include "client/models/decoder_config.h"

#include <absl/strings/str_cat.h>

#include <cmath>
#include <string>

namespace beacon {

Decoder ReadDecoder(const Config& config, Ropes ropes) {
  config.Require("is_causal", true);
  Decoder decoder;
  decoder.vocabulary = config.Size("vocab_size");
  decoder.width = config.Size("hidden_size");
  decoder.max_tokens = config.Integer("max_position_embeddings", 2048, 1, INT32_MAX);
  decoder.tied_head = config.Flag("tie_word_embeddings", false);
  decoder.norm_epsilon = config.Positive("rms_norm_eps", 1e-6);

  DecoderBlock block;
  Attention& attention = block.attention();
  attention.heads = config.Size("num_attention_heads");
  attention.key_value_heads = config.Size("num_key_value_heads", attention.heads);
  if (attention.heads % attention.key_value_heads != 0) {
    config.Refuse("num_key_value_heads", "it must divide num_attention_heads");
  }
  attention.head_size =
      config.Integer("head_dim", decoder.width / attention.heads, 1, kMaxHeadSize);
  if (attention.head_size % 2 != 0) config.Refuse("head_dim", "a head's size must be even");
  attention.scale = 1 / std::sqrt(attention.head_size);
  if (ropes != Ropes::kOwn) {
    attention.rope = ReadOnlyRope(config, attention.head_size, decoder.max_tokens, ropes);
  }
  block.mlp = {config.Size("intermediate_size"), ReadNonlinearity(config, "hidden_act", "silu")};
  decoder.blocks.resize(config.Integer("num_hidden_layers", {}, 1, kMaxDepth), block);
  return decoder;
}

Rope ReadOnlyRope(const Config& config, int64_t head_size, int64_t max_tokens, Ropes ropes) {
  RopeSetting setting{.theta = config.Positive("rope_theta", 1e4),
                      .head_size = head_size,
                      .max_tokens = max_tokens,
                      .context = config.Positive("original_max_position_embeddings", 0)};
  if (ropes == Ropes::kPartial) {
    setting.share = config.Positive("partial_rotary_factor", 1);
  } else {
    config.Require("partial_rotary_factor", 1);
  }
  // transformers 4 writes rope_scaling and rope_theta; 5 puts both in rope_parameters.
  return ReadRope(
      config.Child(config.Get("rope_scaling").empty() ? "rope_parameters" : "rope_scaling"),
      setting);
}

// transformers 5 keeps a rope for each type of block. In 4, rope_scaling is full attention's.
void ReadRopesByType(const Config& config, double window_theta, Decoder& decoder) {
  config.Require("partial_rotary_factor", 1);
  const Config ropes = config.Child("rope_parameters");
  for (const char* flat : {"rope_type", "rope_theta"}) ropes.Require(flat, nullptr);
  const Config full = ropes.Child("full_attention");
  const double full_theta = full.Positive("rope_theta", config.Positive("rope_theta", 1e6));
  for (DecoderBlock& block : decoder.blocks) {
    Attention& attention = block.attention();
    const bool slides = attention.window > 0;
    attention.rope =
        ReadRope(slides                       ? ropes.Child("sliding_attention")
                 : config.Has("rope_scaling") ? config.Child("rope_scaling")
                                              : full,
                 {slides ? window_theta : full_theta, attention.head_size, decoder.max_tokens});
  }
}

std::vector<bool> ReadBlockKinds(const Config& config, const std::string& key, const Json& usual,
                                 const Json& special, size_t blocks, const BlockRule& rule) {
  std::vector<bool> kinds(blocks);
  const Json& list = config.Get(key);
  if (!list.is_null() && (!list.is_array() || list.size() != blocks)) {
    config.Refuse(key, "it must have one entry for each of num_hidden_layers");
    return kinds;
  }
  for (size_t i = 0; i < blocks; ++i) {
    kinds[i] = list.is_null() ? rule(i) : list[i] == special;
    if (list.is_null() || kinds[i] || list[i] == usual) continue;
    config.Refuse(key, absl::StrCat("in this family Beacon knows only ", Quote(usual), " and ",
                                    Quote(special), ", not ", Quote(list[i]), "; ", kUsePython));
  }
  return kinds;
}

void ReadWindows(const Config& config, const BlockRule& slides, Decoder& decoder) {
  const int64_t window = config.Integer("sliding_window", 0, 0, INT32_MAX);
  const std::vector<bool> sliding = ReadBlockKinds(
      config, "layer_types", "full_attention", "sliding_attention", decoder.blocks.size(), slides);
  for (size_t i = 0; i < sliding.size(); ++i) {
    if (sliding[i]) decoder.blocks[i].attention().window = window;
  }
}

void SetBiases(Decoder& decoder, bool qkv, bool attention_output, bool mlp) {
  for (DecoderBlock& block : decoder.blocks) {
    Attention& attention = block.attention();
    attention.query.has_bias = attention.key.has_bias = attention.value.has_bias = qkv;
    attention.output.has_bias = attention_output;
    block.mlp->gate.has_bias = block.mlp->up.has_bias = block.mlp->down.has_bias = mlp;
  }
}

void AddQueryKeyNorms(Decoder& decoder) {
  for (DecoderBlock& block : decoder.blocks) {
    block.attention().query_norm.name = "self_attn.q_norm";
    block.attention().key_norm.name = "self_attn.k_norm";
  }
}

void AddNormsAfterBranches(Decoder& decoder) {
  for (DecoderBlock& block : decoder.blocks) {
    block.after_mixer.name = "post_attention_layernorm";
    block.before_mlp.name = "pre_feedforward_layernorm";
    block.after_mlp.name = "post_feedforward_layernorm";
  }
}

Experts ReadExperts(const Config& config, const Decoder& decoder, const ExpertKeys& keys) {
  Experts experts;
  // transformers 5 writes this name for several families' own.
  const char* count = config.Has("num_local_experts") ? "num_local_experts" : keys.count;
  experts.count = config.Integer(count, {}, 1, kMaxExperts / std::ssize(decoder.blocks));
  experts.active = config.Integer(keys.active, {}, 1, experts.count);
  experts.each.width = config.Size(keys.width);
  experts.each.nonlinearity = decoder.blocks.front().mlp->nonlinearity;
  return experts;
}

void MakeSharedExpert(const std::string& module, int64_t width, DecoderBlock& block) {
  block.mlp->width = width;
  block.mlp->gate.name = module + ".gate_proj";
  block.mlp->up.name = module + ".up_proj";
  block.mlp->down.name = module + ".down_proj";
}

}  // namespace beacon
