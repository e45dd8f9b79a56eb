#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {

Decoder ReadLlama(const Config& config) {
  Decoder decoder = ReadDecoder(config);
  const bool attention_bias = config.Flag("attention_bias", false);
  SetBiases(decoder, attention_bias, attention_bias, config.Flag("mlp_bias", false));
  return decoder;
}

}  // namespace beacon
