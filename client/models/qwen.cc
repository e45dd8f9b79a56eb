#include <algorithm>

#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {
namespace {

Decoder ReadQwen(const Config& file, Ropes ropes = Ropes::kWhole) {
  const Config config = file.WithDefaults(
      {{"max_position_embeddings", 32768}, {"num_key_value_heads", 32}, {"sliding_window", 4096}});
  Decoder decoder = ReadDecoder(config, ropes);
  if (config.Flag("use_sliding_window", false)) {
    const int64_t first = config.Integer("max_window_layers", 28, 0, kMaxSize);
    ReadWindows(config, [first](int64_t block) { return block >= first; }, decoder);
  }
  return decoder;
}

Decoder ReadWithNorms(const Config& config, Ropes ropes = Ropes::kWhole) {
  Decoder decoder = ReadQwen(config, ropes);
  const bool attention_bias = config.Flag("attention_bias", false);
  SetBiases(decoder, attention_bias, attention_bias);
  AddQueryKeyNorms(decoder);
  return decoder;
}

// Puts experts in the place of the MLP, in all blocks that the config does not leave dense.
void AddExperts(const Config& config, bool has_shared_expert, Decoder& decoder) {
  Experts experts = ReadExperts(config, decoder);
  experts.normalized = config.Flag("norm_topk_prob", has_shared_expert);
  if (has_shared_expert) experts.shared_gate.name = "mlp.shared_expert_gate";
  const std::vector<double> dense = config.Numbers("mlp_only_layers");
  const int64_t period = config.Size("decoder_sparse_step", 1);
  for (int64_t i = 0; i < std::ssize(decoder.blocks); ++i) {
    if ((i + 1) % period != 0 || std::ranges::count(dense, i) > 0) continue;
    DecoderBlock& block = decoder.blocks[i];
    block.experts = experts;
    if (has_shared_expert) {
      MakeSharedExpert("mlp.shared_expert", config.Size("shared_expert_intermediate_size"), block);
    } else {
      block.mlp.reset();
    }
  }
}

Recurrence ReadRecurrence(const Config& config, bool fused) {
  Recurrence part{.key_heads = config.Size("linear_num_key_heads", 16),
                  .value_heads = config.Size("linear_num_value_heads", 32),
                  .key_size = config.Integer("linear_key_head_dim", 128, 1, kMaxHeadSize),
                  .value_size = config.Integer("linear_value_head_dim", 128, 1, kMaxHeadSize),
                  .kernel_size = config.Integer("linear_conv_kernel_dim", 4, 1, kMaxDepth),
                  .fused = fused,
                  .tiled_output = config.Flag("beacon_tiled_output", false)};
  if (part.value_heads % part.key_heads != 0) {
    config.Refuse("linear_num_key_heads", "it must divide linear_num_value_heads");
  }
  if (fused) {
    part.input.name = "linear_attn.in_proj_qkvz";
    part.strength.name = "linear_attn.in_proj_ba";
  }
  return part;
}

// Mostly recurrent blocks, and some of gated attention.
Decoder ReadHybrid(const Config& file, bool fused) {
  const Config config = file.WithDefaults(
      {{"head_dim", 256}, {"num_key_value_heads", 2}, {"partial_rotary_factor", 0.25}});
  config.Require("hidden_act", "silu");
  config.Require("attn_output_gate", true);
  config.Require("use_sliding_window", false);
  Decoder decoder = ReadWithNorms(config, Ropes::kPartial);
  decoder.norm_kind = Norm::Kind::kRmsPlusOne;
  const int64_t period = config.Size("full_attention_interval", 4);
  const std::vector<bool> recurs =
      ReadBlockKinds(config, "layer_types", "full_attention", "linear_attention",
                     decoder.blocks.size(), [period](int64_t i) { return (i + 1) % period != 0; });
  for (size_t i = 0; i < recurs.size(); ++i) {
    decoder.blocks[i].attention().gated = true;
    if (recurs[i]) decoder.blocks[i].mixer = ReadRecurrence(config, fused);
  }
  return decoder;
}

}  // namespace

Decoder ReadQwen2(const Config& config) {
  Decoder decoder = ReadQwen(config);
  SetBiases(decoder, /*qkv=*/true, /*attention_output=*/false);
  return decoder;
}

Decoder ReadQwen3(const Config& file) {
  return ReadWithNorms(file.WithDefaults({{"head_dim", 128}}));
}

// In text all three axes of a position are equal, so the rope is the usual one.
Decoder ReadQwen3Vl(const Config& file) {
  file.Require("use_sliding_window", false);
  return ReadQwen3(file.WithDefaults({{"max_position_embeddings", 128000}, {"rope_theta", 5e5}}));
}

Decoder ReadQwen3Moe(const Config& file) {
  const Config config = file.WithDefaults({{"num_key_value_heads", 4}, {"sliding_window", 4096}});
  Decoder decoder = ReadWithNorms(config);
  if (config.Flag("use_sliding_window", false)) {
    ReadWindows(config, [](int64_t /*block*/) { return true; }, decoder);
  }
  AddExperts(config, /*has_shared_expert=*/false, decoder);
  return decoder;
}

Decoder ReadQwen3Next(const Config& config) {
  Decoder decoder = ReadHybrid(config, /*fused=*/true);
  AddExperts(config, /*has_shared_expert=*/true, decoder);
  return decoder;
}

Decoder ReadQwen35(const Config& file) {
  return ReadHybrid(file.WithDefaults({{"num_key_value_heads", 4}}), /*fused=*/false);
}

Decoder ReadQwen35Moe(const Config& file) {
  // No block is dense, so the config has no width for one.
  const Config config = file.WithDefaults({{"intermediate_size", 1}});
  config.Require("norm_topk_prob", true);
  config.Require("decoder_sparse_step", 1);
  config.Require("mlp_only_layers", Json::array());
  Decoder decoder = ReadHybrid(config, /*fused=*/false);
  AddExperts(config, /*has_shared_expert=*/true, decoder);
  return decoder;
}

}  // namespace beacon
