#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {

Decoder ReadMistral(const Config& file) {
  const Config config = file.WithDefaults(
      {{"max_position_embeddings", 131072}, {"num_key_value_heads", 8}, {"sliding_window", 4096}});
  Decoder decoder = ReadDecoder(config);
  ReadWindows(config, [](int64_t /*block*/) { return true; }, decoder);
  return decoder;
}

Decoder ReadMinistral3(const Config& file) {
  const Config config = file.WithDefaults({{"max_position_embeddings", 262144},
                                           {"head_dim", 128},
                                           {"rms_norm_eps", 1e-5},
                                           {"sliding_window", nullptr}});
  Decoder decoder = ReadMistral(config);
  const Config rope =
      config.Child(config.Get("rope_scaling").empty() ? "rope_parameters" : "rope_scaling");
  if (!rope.Has("llama_4_scaling_beta"))
    rope.Refuse("llama_4_scaling_beta", "this family needs it");
  for (DecoderBlock& block : decoder.blocks) {
    block.attention().query_growth = rope.NotNegative("llama_4_scaling_beta", 0);
  }
  return decoder;
}

Decoder ReadMixtral(const Config& file) {
  const Config config = file.WithDefaults({{"num_local_experts", 8},
                                           {"num_experts_per_tok", 2},
                                           {"rms_norm_eps", 1e-5},
                                           {"rope_theta", 1e6},
                                           {"sliding_window", nullptr}});
  Decoder decoder = ReadMistral(config);
  Experts experts = ReadExperts(config, decoder, {.width = "intermediate_size"});
  experts.module = "block_sparse_moe.experts";
  experts.router.name = "block_sparse_moe.gate";
  experts.each.gate.name = "w1";
  experts.each.up.name = "w3";
  experts.each.down.name = "w2";
  for (DecoderBlock& block : decoder.blocks) {
    block.mlp.reset();
    block.experts = experts;
  }
  return decoder;
}

}  // namespace beacon
