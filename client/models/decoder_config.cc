#include <cmath>
#include <string>

#include "client/models/decoder.h"

namespace beacon {

Decoder ReadDecoder(const Config& config, const DecoderDefaults& defaults) {
  config.Require("partial_rotary_factor", 1);
  config.Require("original_max_position_embeddings", nullptr);
  config.Require("is_causal", true);

  Decoder decoder;
  decoder.vocabulary = config.Size("vocab_size");
  decoder.width = config.Size("hidden_size");
  decoder.mlp_width = config.Size("intermediate_size");
  decoder.windows.resize(config.Integer("num_hidden_layers", {}, 1, kMaxDepth));
  decoder.heads = config.Size("num_attention_heads");
  // A null here means one for each query head, whatever the family's default.
  decoder.key_value_heads =
      config.Size("num_key_value_heads", config.json().contains("num_key_value_heads")
                                             ? decoder.heads
                                             : defaults.key_value_heads.value_or(decoder.heads));
  if (decoder.heads % decoder.key_value_heads != 0) {
    config.Refuse("num_key_value_heads", "it must divide num_attention_heads");
  }
  decoder.head_size =
      config.Size("head_dim", defaults.head_size.value_or(decoder.width / decoder.heads));
  if (decoder.head_size % 2 != 0) config.Refuse("head_dim", "a head's size must be even");
  decoder.max_tokens = config.Integer("max_position_embeddings", defaults.max_tokens, 1, INT32_MAX);
  decoder.nonlinearity = ReadNonlinearity(config, "hidden_act", "silu");
  decoder.tied_head = config.Flag("tie_word_embeddings", defaults.tied_head);
  decoder.norm_epsilon = config.Positive("rms_norm_eps", 1e-6);
  decoder.attention_scale = 1 / std::sqrt(decoder.head_size);
  // transformers 4 writes rope_scaling and rope_theta; 5 puts both in rope_parameters.
  decoder.rope = ReadRope(
      config.Child(config.Get("rope_scaling").empty() ? "rope_parameters" : "rope_scaling"),
      config.Positive("rope_theta", 1e4), decoder.head_size, decoder.max_tokens);
  return decoder;
}

void ReadWindows(const Config& config, const std::function<bool(int64_t block)>& slides,
                 Decoder& decoder) {
  // An absent key means transformers' default, and a null one no window.
  const int64_t fallback = config.json().contains("sliding_window") ? 0 : 4096;
  const int64_t window = config.Integer("sliding_window", fallback, 0, INT32_MAX);
  const Json& types = config.Get("layer_types");
  if (!types.is_null() && (!types.is_array() || types.size() != decoder.windows.size())) {
    config.Refuse("layer_types", "it must list one type for each of num_hidden_layers");
    return;
  }
  for (size_t i = 0; i < decoder.windows.size(); ++i) {
    if (types.is_null() ? slides(i) : types[i] == "sliding_attention") {
      decoder.windows[i] = window;
    } else if (!types.is_null() && types[i] != "full_attention") {
      config.Refuse("layer_types", "Beacon knows only full_attention and sliding_attention, not " +
                                       Quote(types[i]));
    }
  }
}

}  // namespace beacon
