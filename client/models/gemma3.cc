#include <cmath>

#include "client/models/decoder.h"
#include "client/models/families.h"

namespace beacon {

Model DescribeGemma3(const Config& config, const Checkpoint& checkpoint) {
  config.Require("attn_logit_softcapping", nullptr);
  config.Require("use_bidirectional_attention", false);
  Decoder decoder = ReadDecoder(
      config, {.max_tokens = 131072, .key_value_heads = 4, .head_size = 256, .tied_head = true});
  decoder.nonlinearity = ReadNonlinearity(config, "hidden_activation", "gelu_pytorch_tanh");
  decoder.qkv_bias = decoder.attention_output_bias = config.Flag("attention_bias", false);
  decoder.norm_kind = Norm::Kind::kRmsPlusOne;
  decoder.query_key_norms = true;
  decoder.output_norms = true;
  decoder.embedding_scale = std::sqrt(decoder.width);
  decoder.attention_scale = 1 / std::sqrt(config.Positive("query_pre_attn_scalar", 256));
  decoder.logit_cap = config.Positive("final_logit_softcapping", 0);

  const int64_t period = config.Size("sliding_window_pattern", 6);
  ReadWindows(config, [period](int64_t block) { return (block + 1) % period != 0; }, decoder);

  // transformers 5 keeps a rope for each type of block. In 4, rope_scaling is full attention's.
  const Config ropes = config.Child("rope_parameters");
  for (const char* flat : {"rope_type", "rope_theta"}) ropes.Require(flat, nullptr);
  const Config full = ropes.Child("full_attention");
  decoder.rope = ReadRope(config.Has("rope_scaling") ? config.Child("rope_scaling") : full,
                          full.Positive("rope_theta", config.Positive("rope_theta", 1e6)),
                          decoder.head_size, decoder.max_tokens);
  decoder.window_rope =
      ReadRope(ropes.Child("sliding_attention"), config.Positive("rope_local_base_freq", 1e4),
               decoder.head_size, decoder.max_tokens);
  return BuildDecoder(decoder, checkpoint);
}

}  // namespace beacon
