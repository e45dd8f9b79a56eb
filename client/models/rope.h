#ifndef BEACON_CLIENT_MODELS_ROPE_H_
#define BEACON_CLIENT_MODELS_ROPE_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "client/models/config.h"

namespace beacon {

// Rotary position embedding. Of each head's first 2 n features, i and i + n turn together by the
// token's position times frequency i of n; any further features stay as they are.
struct Rope {
  std::vector<float> frequencies;
  std::vector<float> long_frequencies;  // LongRoPE's, for sequences longer than `context`.
  double magnitude = 1;
  bool interleaved = false;  // Features 2 i and 2 i + 1 turn together instead.

  // What those were made from.
  std::string type;
  double theta = 0;
  double factor = 1;
  double context = 0;           // Before scaling.
  bool is_custom_yarn = false;  // It departs from the YaRN paper's betas or magnitude.
  double beta_fast = 32;
  double beta_slow = 1;
  double mscale_all_dim = 0;
  std::vector<int64_t> sections;  // The frequencies for each axis of an image's positions.
};

// What holds for a rope unless its own parameters say otherwise.
struct RopeSetting {
  double theta = 0;
  int64_t head_size = 0;
  int64_t max_tokens = 0;
  // The share of a head that turns; nothing in a family that always turns all of it.
  std::optional<double> share;
  double context = 0;  // If positive, it wins over the parameters' own.
};

// `parameters` is a rope_scaling or rope_parameters object, perhaps absent.
Rope ReadRope(const Config& parameters, const RopeSetting& setting);

// How much YaRN lengthens queries and keys when it stretches the context by `factor`.
double YarnMagnitude(double factor, double mscale);

// Some consecutive tokens of a sequence.
struct Positions {
  int64_t first = 0;
  int64_t count = 0;
  int64_t length = 0;  // Of the whole sequence.
};

class Rotation {
 public:
  // For tensors of the type and device of `like`.
  Rotation(const Rope& rope, const Positions& positions, const at::Tensor& like);

  // x: [batch, tokens, heads, size]. Interleaved pairs come out in the usual order, which changes
  // no product of a query with a key.
  at::Tensor operator()(const at::Tensor& x) const;

 private:
  bool interleaved_;
  at::Tensor cosines_;  // [tokens, 1, 2 n]
  at::Tensor sines_;    // [tokens, 1, n]
};

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_ROPE_H_
