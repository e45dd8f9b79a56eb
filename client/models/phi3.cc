#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {

Decoder ReadPhi3(const Config& file) {
  const Config config = file.WithDefaults({{"max_position_embeddings", 4096},
                                           {"original_max_position_embeddings", 4096},
                                           {"rms_norm_eps", 1e-5}});
  Decoder decoder = ReadDecoder(config, Ropes::kPartial);
  for (DecoderBlock& block : decoder.blocks) {
    block.attention().fused.name = "self_attn.qkv_proj";
    block.mlp->fused.name = "mlp.gate_up_proj";
  }
  ReadWindows(config, [](int64_t /*block*/) { return true; }, decoder);
  return decoder;
}

}  // namespace beacon
