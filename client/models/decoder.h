#ifndef BEACON_CLIENT_MODELS_DECODER_H_
#define BEACON_CLIENT_MODELS_DECODER_H_

#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/models/config.h"
#include "client/models/model.h"
#include "client/models/parts.h"
#include "client/models/rope.h"

namespace beacon {

// Llama's decoder, with all the ways in which other families vary it.
struct Decoder {
  int64_t vocabulary = 0;
  int64_t width = 0;
  int64_t mlp_width = 0;
  int64_t heads = 0;
  int64_t key_value_heads = 0;
  int64_t head_size = 0;
  int64_t max_tokens = 0;
  Nonlinearity nonlinearity = nullptr;
  bool tied_head = false;

  // For each block, its sliding window, or 0 where it attends to all earlier tokens.
  std::vector<int64_t> windows;
  Rope rope;
  std::optional<Rope> window_rope;  // Where blocks with a window have their own.

  bool qkv_bias = false;
  bool attention_output_bias = false;
  bool mlp_bias = false;

  Norm::Kind norm_kind = Norm::Kind::kRms;
  double norm_epsilon = 0;
  bool query_key_norms = false;  // On each head, before the rotation.
  bool output_norms = false;     // On each branch, before it joins the residual stream.

  double embedding_scale = 1;
  double attention_scale = 0;
  double logit_cap = 0;  // If positive, logits are cap * tanh(logit / cap).
};

// What a family's config class assumes for the keys that a file leaves out.
struct DecoderDefaults {
  int64_t max_tokens = 0;
  std::optional<int64_t> key_value_heads;  // Otherwise one for each query head.
  std::optional<int64_t> head_size;        // Otherwise the width over the heads.
  bool tied_head = false;
};

// Reads the keys that all families share.
Decoder ReadDecoder(const Config& config, const DecoderDefaults& defaults);

// Gives the config's sliding_window to the blocks that layer_types says, or else `slides` does.
void ReadWindows(const Config& config, const std::function<bool(int64_t block)>& slides,
                 Decoder& decoder);

Model BuildDecoder(const Decoder& decoder, const Checkpoint& checkpoint);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_DECODER_H_
