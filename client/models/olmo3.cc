#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {

Decoder ReadOlmo3(const Config& file) {
  const Config config =
      file.WithDefaults({{"rms_norm_eps", 1e-5}, {"rope_theta", 5e5}, {"sliding_window", 4096}});
  Decoder decoder = ReadDecoder(config, Ropes::kOwn);
  const bool attention_bias = config.Flag("attention_bias", false);
  SetBiases(decoder, attention_bias, attention_bias);
  AddQueryKeyNorms(decoder);
  AddNormsAfterBranches(decoder);
  for (DecoderBlock& block : decoder.blocks) {
    block.before_mixer = block.before_mlp = {};
    block.attention().norms_span_heads = true;
  }
  ReadWindows(config, [](int64_t block) { return (block + 1) % 4 != 0; }, decoder);
  // As in transformers 5, a rope_theta at the config's top is full attention's alone.
  ReadRopesByType(config, 5e5, decoder);
  return decoder;
}

}  // namespace beacon
