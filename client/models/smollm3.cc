#include "client/models/decoder_config.h"
#include "client/models/families.h"

namespace beacon {

Decoder ReadSmolLm3(const Config& file) {
  const Config config = file.WithDefaults({{"max_position_embeddings", 32768},
                                           {"num_key_value_heads", 4},
                                           {"rope_theta", 2e6},
                                           {"tie_word_embeddings", true}});
  Decoder decoder = ReadLlama(config);
  // Despite its name, no_rope_layers has 1 for a block with a rope.
  const int64_t period = config.Size("no_rope_layer_interval", 4);
  const std::vector<bool> plain =
      ReadBlockKinds(config, "no_rope_layers", 1, 0, decoder.blocks.size(),
                     [period](int64_t block) { return (block + 1) % period == 0; });
  for (size_t i = 0; i < plain.size(); ++i) {
    if (plain[i]) decoder.blocks[i].attention().rope.reset();
  }
  const bool slides = config.Flag("use_sliding_window", false);
  ReadWindows(config, [&](int64_t block) { return slides && plain[block]; }, decoder);
  return decoder;
}

}  // namespace beacon
