#ifndef BEACON_CLIENT_MODELS_PARTS_H_
#define BEACON_CLIENT_MODELS_PARTS_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <string>
#include <vector>

#include "client/models/config.h"
#include "client/models/model.h"

// What decoders and vision transformers are both made of. The Add functions declare a part's
// tensors in its block.
namespace beacon {

using Outputs = std::vector<at::Tensor>;

enum class Nonlinearity { kSilu, kGelu, kTanhGelu, kQuickGelu, kRelu };

// Returns a new tensor.
at::Tensor Activate(Nonlinearity nonlinearity, const at::Tensor& x);

// By transformers' names, such as "silu" and "gelu_pytorch_tanh".
Nonlinearity ReadNonlinearity(const Config& config, const std::string& key,
                              const std::string& fallback);

// Normalizes the last axis. One that is default-constructed does nothing.
struct Norm {
  // kRmsPlusOne stores its gain less one, and kRmsNoGain has no tensor.
  enum class Kind { kNone, kLayer, kRms, kRmsPlusOne, kRmsNoGain };

  at::Tensor operator()(const Weights& weights, const at::Tensor& x) const;

  Kind kind = Kind::kNone;
  std::string name;
  double epsilon = 0;
};

// An absent norm adds nothing.
Norm AddNorm(Block& block, const Norm& norm, int64_t size);
Linear AddLinear(Block& block, const Linear& layer);
// Adds and returns those that have a name.
std::vector<Linear> AddLinears(Block& block, std::vector<Linear> layers);

// [batch, tokens, heads * size] as [batch, tokens, heads, size].
at::Tensor SplitHeads(const at::Tensor& x, int64_t heads);

struct AttentionOptions {
  double scale = 1;
  bool causal = false;
  // If positive, a causal token sees only this many tokens, itself included.
  int64_t window = 0;
  double score_cap = 0;  // If positive, scores are cap * tanh(score / cap).
};

// From split heads, of which keys and values may have fewer, to [batch, tokens, heads * size].
// If there are more keys than queries, the queries are the last tokens'.
at::Tensor Attend(const at::Tensor& queries, const at::Tensor& keys, const at::Tensor& values,
                  const AttentionOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_PARTS_H_
