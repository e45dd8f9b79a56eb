#include "client/models/decoder.h"
#include "client/models/families.h"

namespace beacon {

Model DescribeLlama(const Config& config, const Checkpoint& checkpoint) {
  Decoder decoder = ReadDecoder(config, {.max_tokens = 2048});
  decoder.qkv_bias = decoder.attention_output_bias = config.Flag("attention_bias", false);
  decoder.mlp_bias = config.Flag("mlp_bias", false);
  return BuildDecoder(decoder, checkpoint);
}

}  // namespace beacon
