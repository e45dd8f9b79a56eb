#include <algorithm>
#include <cmath>

#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {
namespace {

// DeepSeek-V3's experts, which GLM has too, after some dense blocks.
void AddExperts(const Config& config, Decoder& decoder) {
  config.Require("scoring_func", "sigmoid");
  config.Require("topk_method", "noaux_tc");
  config.Require("moe_layer_freq", 1);
  Experts experts = ReadExperts(config, decoder, {.count = "n_routed_experts"});
  experts.scoring = Experts::Scoring::kSigmoid;
  experts.choice_bias = "mlp.gate.e_score_correction_bias";
  experts.normalized = config.Flag("norm_topk_prob", true);
  experts.scale = config.Positive("routed_scaling_factor", 1);
  experts.groups = config.Integer("n_group", 1, 1, std::max<int64_t>(experts.count / 2, 1));
  if (experts.count % experts.groups != 0) config.Refuse("n_group", "it must divide the experts");
  experts.active_groups = config.Integer("topk_group", 1, 1, experts.groups);
  if (experts.active > experts.count / experts.groups * experts.active_groups) {
    config.Refuse("topk_group", "those groups must hold at least num_experts_per_tok experts");
  }
  const int64_t shared = config.Integer("n_shared_experts", 1, 0, kMaxDepth);
  const int64_t first = config.Integer("first_k_dense_replace", 1, 0, kMaxSize);
  const std::vector<bool> sparse =
      ReadBlockKinds(config, "mlp_layer_types", "dense", "sparse", decoder.blocks.size(),
                     [first](int64_t block) { return block >= first; });
  for (size_t i = 0; i < sparse.size(); ++i) {
    if (!sparse[i]) continue;
    DecoderBlock& block = decoder.blocks[i];
    block.experts = experts;
    MakeSharedExpert("mlp.shared_experts", shared * experts.each.width, block);
    if (shared == 0) block.mlp.reset();
  }
}

LatentAttention ReadLatentAttention(const Config& config, int64_t max_tokens) {
  LatentAttention part{.heads = config.Size("num_attention_heads"),
                       .query_rank = config.Integer("q_lora_rank", 0, 0, kMaxSize),
                       .key_value_rank = config.Size("kv_lora_rank", 512),
                       .plain_size = config.Integer("qk_nope_head_dim", 128, 1, kMaxHeadSize),
                       .rope_size = config.Integer("qk_rope_head_dim", 64, 2, kMaxHeadSize),
                       .value_size = config.Integer("v_head_dim", 128, 1, kMaxHeadSize)};
  config.Require("num_key_value_heads", part.heads);
  if (part.rope_size % 2 != 0) config.Refuse("qk_rope_head_dim", "it must be even");
  part.rope = ReadOnlyRope(config, part.rope_size, max_tokens, Ropes::kWhole);
  part.rope.interleaved = config.Flag("rope_interleave", true);
  const double magnitude = YarnMagnitude(part.rope.factor, part.rope.mscale_all_dim);
  part.scale = magnitude * magnitude / std::sqrt(part.plain_size + part.rope_size);
  // The latents' norms do not heed rms_norm_eps.
  part.query_norm.epsilon = part.key_value_norm.epsilon = 1e-6;
  part.query_latent.has_bias = part.key_value_latent.has_bias = part.output.has_bias =
      config.Flag("attention_bias", false);
  if (part.query_rank == 0) {
    part.query.name = "self_attn.q_proj";
    part.query_latent = {};
    part.query_norm = {};
  }
  return part;
}

}  // namespace

Decoder ReadDeepSeekV3(const Config& file) {
  const Config config = file.WithDefaults({{"max_position_embeddings", 4096},
                                           {"head_dim", 64},
                                           {"q_lora_rank", 1536},
                                           {"routed_scaling_factor", 2.5},
                                           {"n_group", 8},
                                           {"topk_group", 4},
                                           {"first_k_dense_replace", 3}});
  Decoder decoder = ReadDecoder(config, Ropes::kOwn);
  const LatentAttention attention = ReadLatentAttention(config, decoder.max_tokens);
  for (DecoderBlock& block : decoder.blocks) block.mixer = attention;
  AddExperts(config, decoder);
  return decoder;
}

Decoder ReadGlm4Moe(const Config& file) {
  const Config config = file.WithDefaults({{"max_position_embeddings", 131072},
                                           {"num_key_value_heads", 8},
                                           {"partial_rotary_factor", 0.5},
                                           {"rms_norm_eps", 1e-5}});
  Decoder decoder = ReadDecoder(config, Ropes::kPartial);
  SetBiases(decoder, config.Flag("attention_bias", false), /*attention_output=*/false);
  if (config.Flag("use_qk_norm", false)) AddQueryKeyNorms(decoder);
  AddExperts(config, decoder);
  return decoder;
}

// An indexer picks index_topk tokens for each to attend to. In a window no longer than that it
// picks them all, so we take only such windows, and carry the indexer over in float.
Decoder ReadGlm5(const Config& file) {
  const Config config = file.WithDefaults({{"max_position_embeddings", 202752},
                                           {"q_lora_rank", 2048},
                                           {"qk_nope_head_dim", 192},
                                           {"v_head_dim", 256},
                                           {"n_group", 1},
                                           {"topk_group", 1},
                                           {"rms_norm_eps", 1e-5}});
  config.Require("rope_interleave", true);
  Decoder decoder = ReadDeepSeekV3(config);
  decoder.max_tokens = std::min(decoder.max_tokens, config.Size("index_topk", 2048));
  return decoder;
}

}  // namespace beacon
