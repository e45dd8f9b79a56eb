#ifndef BEACON_CLIENT_MODELS_ROPE_H_
#define BEACON_CLIENT_MODELS_ROPE_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <string>
#include <vector>

#include "client/models/config.h"

namespace beacon {

// Rotary position embedding: in each head, features i and i + size / 2 turn together by the token's
// position times frequency i.
struct Rope {
  std::vector<float> frequencies;
  double magnitude = 1;

  // What those were made from.
  std::string type;
  double theta = 0;
  double factor = 1;
  double context = 0;           // Before scaling.
  bool is_custom_yarn = false;  // It departs from the YaRN paper's betas or magnitude.
};

// `parameters` is a rope_scaling or rope_parameters object, perhaps absent. `theta` applies unless
// it has a rope_theta of its own.
Rope ReadRope(const Config& parameters, double theta, int64_t head_size, int64_t max_tokens);

// The rotations of one sequence's positions.
class Rotation {
 public:
  Rotation(const Rope& rope, int64_t tokens, c10::Device device);

  // x: [batch, tokens, heads, size].
  at::Tensor operator()(const at::Tensor& x) const;

 private:
  at::Tensor cosines_;  // [tokens, 1, size]
  at::Tensor sines_;    // [tokens, 1, size / 2]
};

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_ROPE_H_
