#ifndef BEACON_CLIENT_TUNE_ADAM_H_
#define BEACON_CLIENT_TUNE_ADAM_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

#include "client/checkpoint/safetensors.h"

namespace beacon {

// Adam (Kingma and Ba, 2015), with each rate falling to zero along half a cosine. LibTorch's own
// would bring in the headers of its whole C++ front end for these few lines.
class Adam {
 public:
  explicit Adam(int64_t steps) : steps_(steps) {}

  // `parameter` is a leaf that requires gradients.
  void Add(const at::Tensor& parameter, double rate);

  // Uses up the parameters' gradients.
  void Step();
  int64_t taken() const { return taken_; }

  // All that changes in training, on the CPU; and the way back, with the same parameters added.
  TensorMap State() const;
  void Restore(const TensorMap& state);

 private:
  struct Slot {
    at::Tensor parameter;
    double rate;
    at::Tensor mean;
    at::Tensor mean_square;
  };

  std::vector<Slot> slots_;
  int64_t steps_;
  int64_t taken_ = 0;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_ADAM_H_
