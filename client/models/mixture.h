#ifndef BEACON_CLIENT_MODELS_MIXTURE_H_
#define BEACON_CLIENT_MODELS_MIXTURE_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <vector>

#include "client/models/model.h"

// The routed experts at the end of a block. After the common steps, `residual` is the stream that
// they read, and `input` is the shared expert's output, if there is one.
namespace beacon {

// The tokens of a batch that go to one expert.
struct Assignment {
  at::Tensor tokens;  // int64, ascending, counted through the whole batch.
  at::Tensor gates;   // float32 [tokens, 1]: what the expert's outputs are multiplied by.
};

struct Mixture {
  // Expert E has the steps first_step + 2 E, whose `input` is the next one's, and first_step +
  // 2 E + 1, whose `residual` is the expert's output.
  size_t first_step = 0;
  int64_t experts = 0;
  int64_t active = 0;  // For each token.
  // If not 0, the block's output is the stream plus this times the shared and the gated outputs.
  double residual_factor = 0;

  // What the experts read, as [batch * tokens, width].
  std::function<at::Tensor(const Weights&, const at::Tensor& stream)> rows;
  // One assignment for each expert.
  std::function<std::vector<Assignment>(const Weights&, const at::Tensor& stream)> route;
  // The block's output, from the gated sum of the experts' outputs, which is shaped like `rows`.
  std::function<at::Tensor(const Weights&, const Activations& before, const at::Tensor& sum)> join;
};

// Adds one expert's gated outputs for its tokens to `sum`. It needs only that expert's weights.
void AddExpertOutput(const Block& block, int64_t expert, const Weights& weights,
                     const at::Tensor& rows, const Assignment& assignment,
                     const LayerFunction& apply, const at::Tensor& sum);

// From the end of the common steps to the block's output.
at::Tensor RunExperts(const Block& block, const Weights& weights, const Activations& before,
                      const LayerFunction& apply);

// The weights of one expert's two steps.
absl::StatusOr<Weights> LoadExpert(const Checkpoint& checkpoint, const Block& block, int64_t expert,
                                   const LoadOptions& options);

// Replaces each batch by the block's output for it, with one routed expert in memory at a time.
// `done` is called for each batch, and its error ends the work.
absl::Status RunBlockOnBatches(const Checkpoint& checkpoint, const Block& block,
                               const LoadOptions& options, std::vector<at::Tensor>& batches,
                               const std::function<absl::Status(const at::Tensor& batch)>& done);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_MIXTURE_H_
