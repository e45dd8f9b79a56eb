#ifndef BEACON_CLIENT_MODELS_VIT_H_
#define BEACON_CLIENT_MODELS_VIT_H_

#include <array>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "client/models/config.h"
#include "client/models/model.h"
#include "client/models/parts.h"

namespace beacon {

// Where a library keeps a vision transformer's parts. An empty name leaves its part out.
struct VitNames {
  std::string patch_projection;
  std::vector<std::string> leading_tokens;  // The class token, and perhaps the distillation token.
  std::string positions;
  std::string embedding_norm;

  std::string blocks;  // Then the block's number, a dot, and the names below.
  std::string attention_norm;
  std::vector<std::string> qkv;  // One fused layer, or three.
  std::string attention_output;
  std::string attention_gain;  // LayerScale.
  std::string mlp_norm;
  std::string mlp_input;
  std::string mlp_output;
  std::string mlp_gain;

  std::string final_norm;
  std::vector<std::string> heads;  // One for each leading token; their logits are averaged.
};

struct Vit {
  VitNames names;
  std::array<int64_t, 2> image = {};  // Height and width.
  std::array<int64_t, 2> patch = {};
  int64_t width = 0;
  int64_t mlp_width = 0;
  int64_t depth = 0;
  int64_t heads = 0;
  int64_t classes = 0;
  Nonlinearity nonlinearity = Nonlinearity::kGelu;
  double norm_epsilon = 0;
  bool patch_bias = true;
  bool qkv_bias = true;
  bool leading_positions = true;  // Whether the leading tokens have position embeddings.
  // The head reads the patches' mean, taken before the final norm, instead of the class token.
  bool mean_pool = false;
};

// Sizes that do not fit together are refused through `config`.
Model BuildVit(const Vit& vit, const Config& config);

// Of a model that BuildVit made: the blocks between the embeddings and the head, and their steps.
std::span<const Block> EncoderBlocks(const Model& model);
inline constexpr size_t kQkvStep = 0;
inline constexpr size_t kAttentionOutputStep = 1;
inline constexpr size_t kMlpInputStep = 2;
inline constexpr size_t kMlpOutputStep = 3;

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_VIT_H_
