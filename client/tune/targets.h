#ifndef BEACON_CLIENT_TUNE_TARGETS_H_
#define BEACON_CLIENT_TUNE_TARGETS_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

namespace beacon {

// The float model's output distributions, one a row, kept small and on the CPU: the likeliest
// classes' own probabilities, and one for all the others together.
struct Targets {
  at::Tensor classes;        // int32 [rows, kept]
  at::Tensor probabilities;  // [rows, kept + 1]

  // log_probabilities: [rows, classes].
  static Targets Of(const at::Tensor& log_probabilities, int64_t kept);
  static Targets Concatenate(const std::vector<Targets>& parts);

  // For the rows from `first_row` on, the gradient by `logits` of the KL from these distributions
  // to the logits', where the classes that were not kept count as one.
  at::Tensor Gradient(int64_t first_row, const at::Tensor& logits) const;

  int64_t rows() const { return classes.size(0); }
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_TARGETS_H_
