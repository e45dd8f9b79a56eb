#ifndef BEACON_CLIENT_TUNE_TARGETS_H_
#define BEACON_CLIENT_TUNE_TARGETS_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <span>

namespace beacon {

// The float model's output distributions, one a row, kept small: the likeliest classes' own
// probabilities, and one for all the others together.
class Targets {
 public:
  // Room on the CPU for `rows` distributions of `kept` classes each.
  Targets(int64_t rows, int64_t kept);

  // log_probabilities: [rows, classes].
  void Store(int64_t first_row, const at::Tensor& log_probabilities);

  // The rows of the chosen samples, in that order.
  Targets Select(std::span<const int64_t> samples, int64_t rows_per_sample) const;

  // For the rows from `first_row` on, the gradient by `logits` of the KL from these distributions
  // to the logits', where the classes that were not kept count as one.
  at::Tensor Gradient(int64_t first_row, const at::Tensor& logits) const;

  int64_t rows() const { return rest_.size(0); }
  int64_t bytes() const { return classes_.nbytes() + probabilities_.nbytes() + rest_.nbytes(); }

 private:
  Targets() = default;

  at::Tensor classes_;        // int32 [rows, kept]
  at::Tensor probabilities_;  // [rows, kept]
  at::Tensor rest_;           // [rows, 1]
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_TARGETS_H_
