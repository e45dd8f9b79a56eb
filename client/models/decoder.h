#ifndef BEACON_CLIENT_MODELS_DECODER_H_
#define BEACON_CLIENT_MODELS_DECODER_H_

#include <cstdint>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "client/models/model.h"
#include "client/models/parts.h"
#include "client/models/rope.h"

// A language model as plain data: which parts each block has, with their sizes, options and
// tensors. A layer or tensor with an empty name, and a norm of no kind, is absent.
//
// A family gives names within the block, where Llama's are the defaults, and the sizes of the
// parts. BuildDecoder completes the names and works out each layer's shape, and that is the form in
// which Model::decoder has them.
namespace beacon {

struct Attention {
  int64_t heads = 0;
  int64_t key_value_heads = 0;
  int64_t head_size = 0;
  int64_t window = 0;    // If positive, a token sees only this many tokens, itself included.
  double scale = 0;      // Of the scores.
  double score_cap = 0;  // If positive, scores are cap * tanh(score / cap).
  std::optional<Rope> rope;
  // Queries are multiplied by 1 + this * log(1 + floor(position / rope->context)).
  double query_growth = 0;
  // Each head's rows of `query` are followed by as many of a gate, whose sigmoid multiplies the
  // head's output.
  bool gated = false;

  Linear query{.name = "self_attn.q_proj", .role = Role::kQuery};
  Linear key{.name = "self_attn.k_proj", .role = Role::kKey};
  Linear value{.name = "self_attn.v_proj", .role = Role::kValue};  // If absent, `key` serves.
  Linear fused{.role = Role::kQueryKeyValue};                      // In the place of those three.
  Linear output{.name = "self_attn.o_proj", .role = Role::kAttentionOutput};

  // Before the rotation, on each head unless they span all heads.
  Norm query_norm;
  Norm key_norm;
  Norm value_norm;
  bool norms_span_heads = false;
};

// DeepSeek's attention, whose queries, keys and values come from low-rank latents. A query or key
// head is `plain_size` features and then `rope_size` rotated ones, which all key heads share.
struct LatentAttention {
  int64_t heads = 0;
  int64_t query_rank = 0;  // If 0, `query` reads the stream and there is no `query_latent`.
  int64_t key_value_rank = 0;
  int64_t plain_size = 0;
  int64_t rope_size = 0;
  int64_t value_size = 0;
  double scale = 0;
  Rope rope;

  Linear query_latent{.name = "self_attn.q_a_proj", .role = Role::kQueryLatent};
  Norm query_norm{.name = "self_attn.q_a_layernorm"};
  Linear query{.name = "self_attn.q_b_proj", .role = Role::kQuery};
  // The latent, and then the keys' rotated features.
  Linear key_value_latent{.name = "self_attn.kv_a_proj_with_mqa", .role = Role::kKeyValueLatent};
  Norm key_value_norm{.name = "self_attn.kv_a_layernorm"};
  // For each head, the key's plain features and then the value.
  Linear key_value{.name = "self_attn.kv_b_proj", .role = Role::kKeyValue};
  Linear output{.name = "self_attn.o_proj", .role = Role::kAttentionOutput};
};

// The gated delta rule (Yang, Kautz and Hatamizadeh, 2024), after a short causal convolution. Each
// key head serves a run of consecutive value heads.
struct Recurrence {
  int64_t key_heads = 0;
  int64_t value_heads = 0;
  int64_t key_size = 0;
  int64_t value_size = 0;
  int64_t kernel_size = 0;
  // Qwen3-Next's layout: `input` holds each key head's q, k, v and z in turn, and `strength` each
  // key head's b and a. There is then no `gate` and no `decay`.
  bool fused = false;

  Linear input{.name = "linear_attn.in_proj_qkv", .role = Role::kRecurrenceInput};
  Linear gate{.name = "linear_attn.in_proj_z", .role = Role::kRecurrenceGate};
  // These two have one channel for each value head, and stay in float.
  Linear strength{.name = "linear_attn.in_proj_b"};
  Linear decay{.name = "linear_attn.in_proj_a"};
  std::string convolution = "linear_attn.conv1d.weight";  // [q, k and v's channels, 1, kernel]
  std::string log_rate = "linear_attn.A_log";
  std::string step_bias = "linear_attn.dt_bias";
  Norm norm{.kind = Norm::Kind::kRms, .name = "linear_attn.norm"};  // On each value head.
  Linear output{.name = "linear_attn.out_proj", .role = Role::kRecurrenceOutput};
  // `output` reads the value heads as [repeat, key head], which is llama.cpp's order for Qwen3.5.
  bool tiled_output = false;
};

// down(nonlinearity(gate(x)) * up(x))
struct Mlp {
  int64_t width = 0;
  Nonlinearity nonlinearity = Nonlinearity::kSilu;
  Linear gate{.name = "mlp.gate_proj", .role = Role::kGate};
  Linear up{.name = "mlp.up_proj", .role = Role::kUp};
  Linear fused{.role = Role::kGateUp};  // In the place of those two, gate first.
  Linear down{.name = "mlp.down_proj", .role = Role::kDown};
};

// Routed experts. The block's own MLP, if it has one too, is the shared expert.
struct Experts {
  enum class Scoring { kSoftmax, kSigmoid };

  int64_t count = 0;
  int64_t active = 0;  // For each token.
  // Expert E is `each` under the name `module`.E; BuildDecoder lists them in `all`.
  std::string module = "mlp.experts";
  Mlp each{.gate = {.name = "gate_proj", .role = Role::kGate},
           .up = {.name = "up_proj", .role = Role::kUp},
           .down = {.name = "down_proj", .role = Role::kDown}};
  std::vector<Mlp> all;

  Linear router{.name = "mlp.gate", .role = Role::kRouter};  // Stays in float.
  Scoring scoring = Scoring::kSoftmax;
  std::string choice_bias;  // [count]: added to the scores for the choice, but not for the gates.
  // Experts are chosen only from the groups whose two best scores have the largest sums.
  int64_t groups = 1;
  int64_t active_groups = 1;
  bool normalized = true;  // A token's gates are divided by their sum,
  double scale = 1;        // and then multiplied by this,
  std::string gate_gains;  // and by their experts' entries here: [count].

  // One channel, in float, whose sigmoid multiplies the shared expert's output.
  Linear shared_gate{.role = Role::kRouter};

  // Gemma 4 norms each of these on its own. Its router reads the stream through a norm with no
  // gain, times `router_gain`, over the root of the width.
  Norm input_norm;
  Norm output_norm;
  Norm shared_output_norm;
  std::string router_gain;
};

// x += branch_scale * after_mixer(mixer(before_mixer(x))), and then the same for the MLP and the
// experts together.
struct DecoderBlock {
  Attention& attention() { return std::get<Attention>(mixer); }

  std::string name;
  Norm before_mixer{.name = "input_layernorm"};
  std::variant<Attention, LatentAttention, Recurrence> mixer;
  Norm after_mixer;
  Norm before_mlp{.name = "post_attention_layernorm"};
  std::optional<Mlp> mlp;
  std::optional<Experts> experts;
  Norm after_mlp;
  std::string output_gain;  // [1]: multiplies the block's output.
};

struct Decoder {
  std::string model_type;  // The language model's own, also inside a wrapper.
  std::string gguf_name;   // llama.cpp's name for the architecture; empty if it has none.
  // The model_type of a wrapper that also takes images; its other tensors are only carried over.
  std::string wrapper;
  // Before "embed_tokens", "layers" and "norm": "model.", or a wrapper's such as
  // "model.language_model.".
  std::string prefix;

  int64_t vocabulary = 0;
  int64_t width = 0;
  int64_t max_tokens = 0;
  // Of each named norm that has none of its own.
  Norm::Kind norm_kind = Norm::Kind::kRms;
  double norm_epsilon = 0;
  double embedding_scale = 1;
  double branch_scale = 1;
  double logit_divisor = 1;
  double logit_cap = 0;    // If positive, logits are cap * tanh(logit / cap).
  bool tied_head = false;  // By the config; `head.tied_to` says whether it is so in the file.

  Linear embedding{.name = "embed_tokens", .role = Role::kEmbedding};  // [vocabulary, width]
  std::vector<DecoderBlock> blocks;  // Block i is Model::blocks[i + 1].
  Norm final_norm{.name = "norm"};
  Linear head{.name = "lm_head", .role = Role::kHead};
};

// How a completed block touches the residual stream.
struct StreamUse {
  struct Reading {
    Norm norm;
    std::vector<Linear> layers;  // All that read the norm's output, routers included.
  };
  std::vector<Reading> readings;
  std::vector<Linear> writers;
  // Whether the block commutes with a rotation of the stream, once the norms' gains are folded into
  // their readers. It does not if a gain lies between a writer and the stream.
  bool is_rotatable = true;
};

StreamUse UseOfStream(const DecoderBlock& block);

// Completes a family's description, and makes the blocks that run it. It looks at the checkpoint
// only for the names of tensors.
Model BuildDecoder(Decoder decoder, const Checkpoint& checkpoint);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_DECODER_H_
