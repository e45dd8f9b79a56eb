#ifndef BEACON_CLIENT_TUNE_BACKWARD_H_
#define BEACON_CLIENT_TUNE_BACKWARD_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "client/evaluate/forward.h"
#include "client/tune/parameters.h"
#include "client/tune/targets.h"

namespace beacon {

// Backpropagation one block at a time. Each block's graph is separate, so it can be dropped in the
// forward pass and made again from the block's input. The budget goes first to keeping weights,
// which are otherwise read again, and then to keeping graphs.
class Backpropagation {
 public:
  struct Options {
    c10::Device device = c10::kCPU;
    int64_t batch_tokens = 0;
    int64_t budget_bytes = 0;
  };

  // Both must outlive it.
  Backpropagation(const Network& network, const Parameters& parameters, const Options& options);

  // Adds to the parameters' gradients that of the batch's mean KL from `targets`. It counts as two
  // passes through each block.
  absl::Status Run(const at::Tensor& inputs, const Targets& targets, Meter& meter);

 private:
  struct Stage {
    bool keep_weights = false;
    bool keep_graph = false;
    std::optional<Weights> weights;
  };

  absl::StatusOr<Weights> WeightsOf(size_t block);
  absl::StatusOr<at::Tensor> Forward(size_t block, const at::Tensor& input);
  // The loss's gradient by the head's input.
  absl::StatusOr<at::Tensor> ThroughHead(const at::Tensor& hidden, const Targets& targets);

  Network network_;
  const Parameters& parameters_;
  c10::Device device_;
  std::vector<Stage> stages_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_BACKWARD_H_
