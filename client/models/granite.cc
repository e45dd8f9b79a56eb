#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {

Decoder ReadGranite(const Config& config) {
  Decoder decoder = ReadLlama(config);
  decoder.embedding_scale = config.Positive("embedding_multiplier", 1);
  decoder.branch_scale = config.Positive("residual_multiplier", 1);
  decoder.logit_divisor = config.Positive("logits_scaling", 1);
  for (DecoderBlock& block : decoder.blocks) {
    block.attention().scale = config.Positive("attention_multiplier", 1);
  }
  return decoder;
}

}  // namespace beacon
