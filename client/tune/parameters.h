#ifndef BEACON_CLIENT_TUNE_PARAMETERS_H_
#define BEACON_CLIENT_TUNE_PARAMETERS_H_

#include <absl/status/statusor.h>

#include <string>

#include "client/evaluate/forward.h"
#include "client/tune/adam.h"

namespace beacon {

// What tuning trains in a quantized network, which must outlive it. A scale is trained as the
// logarithm of a factor on it, so it stays positive and one rate suits scales of every size.
class Parameters {
 public:
  static absl::StatusOr<Parameters> Load(const Network& network, bool scales_and_biases,
                                         c10::Device device, Adam& optimizer);

  // Runs a block with the current values in the place of those in `stored`.
  at::Tensor Run(const Block& block, Weights stored, const at::Tensor& input) const;

  // The current values, as the checkpoint would store them.
  absl::StatusOr<TensorMap> Stored() const;

 private:
  explicit Parameters(const Checkpoint& checkpoint) : checkpoint_(&checkpoint) {}

  at::Tensor Apply(const Linear& layer, const Weights& weights, const at::Tensor& input) const;

  const Checkpoint* checkpoint_;
  TensorMap values_;       // Norms and biases, by tensor.
  TensorMap log_factors_;  // [C, G], by layer.
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_PARAMETERS_H_
