#ifndef BEACON_CLIENT_TUNE_MOVABLE_CODES_H_
#define BEACON_CLIENT_TUNE_MOVABLE_CODES_H_

#include <ATen/core/Tensor.h>

#include "common/layer.h"

namespace beacon {

// A layer's codes in training, on a fixed grid of any kind. Each weight has a real position among
// the codes, which follows the gradient, and takes the nearest code.
//
// A position starts at the solver's code, and not where the float weight lies. So it must travel
// half a step before anything changes, which only a gradient that most batches agree on achieves.
class MovableCodes {
 public:
  MovableCodes(const QuantizedWeight& start, int levels, c10::Device device);

  // The decoded weight, [C, N], as a leaf that requires gradients. Step replaces it.
  const at::Tensor& weight() const { return weight_; }
  // uint8 [C, N], on the CPU.
  at::Tensor codes() const { return current_.codes.cpu(); }

  // Uses up the weight's gradient. A typical position moves by `rate` codes.
  void Step(double rate);

 private:
  QuantizedWeight current_;
  int levels_;
  at::Tensor weight_;
  at::Tensor positions_;
  // The gradient's mean square is taken to be a channel's times an input's, as in Adafactor
  // (Shazeer and Stern, 2018). Both are decaying sums, over `count_` steps.
  at::Tensor of_channels_;
  at::Tensor of_inputs_;
  double count_ = 0;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_MOVABLE_CODES_H_
