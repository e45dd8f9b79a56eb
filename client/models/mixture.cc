#include "client/models/mixture.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/zeros_like.h>

#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

Activations RunCommonSteps(const Block& block, const Weights& weights, const at::Tensor& input,
                           const LayerFunction& apply) {
  Activations flow = block.start(weights, input);
  for (size_t s = 0; s < CommonSteps(block); ++s) {
    const Step& step = block.steps[s];
    flow = step.finish(weights, flow.residual, apply(step, weights, flow.input));
  }
  return flow;
}

// A batch that waits for its experts.
struct Waiting {
  Activations before;
  at::Tensor rows;
  std::vector<Assignment> assignments;
  at::Tensor sum;
};

Waiting Route(const Mixture& mixture, const Weights& weights, const Activations& before) {
  const at::Tensor rows = mixture.rows(weights, before.residual);
  return {before, rows, mixture.route(weights, before.residual), at::zeros_like(rows)};
}

}  // namespace

size_t CommonSteps(const Block& block) {
  return block.mixture ? block.mixture->first_step : block.steps.size();
}

void AddExpertOutput(const Block& block, int64_t expert, const Weights& weights,
                     const at::Tensor& rows, const Assignment& assignment,
                     const LayerFunction& apply, const at::Tensor& sum) {
  if (assignment.tokens.numel() == 0) return;
  Activations flow{.input = rows.index_select(0, assignment.tokens).unsqueeze(0)};
  for (const int64_t half : {0, 1}) {
    const Step& step = block.steps[block.mixture->first_step + 2 * expert + half];
    flow = step.finish(weights, flow.residual, apply(step, weights, flow.input));
  }
  // No token comes twice, so the order of the additions is fixed on every device.
  sum.index_add_(0, assignment.tokens,
                 (flow.residual.squeeze(0) * assignment.gates).to(sum.scalar_type()));
}

at::Tensor RunExperts(const Block& block, const Weights& weights, const Activations& before,
                      const LayerFunction& apply) {
  const Waiting batch = Route(*block.mixture, weights, before);
  for (int64_t e = 0; e < block.mixture->experts; ++e) {
    AddExpertOutput(block, e, weights, batch.rows, batch.assignments[e], apply, batch.sum);
  }
  return block.mixture->join(weights, before, batch.sum);
}

at::Tensor RunBlock(const Block& block, const Weights& weights, const at::Tensor& input,
                    const LayerFunction& apply) {
  const Activations flow = RunCommonSteps(block, weights, input, apply);
  return block.mixture ? RunExperts(block, weights, flow, apply) : flow.residual;
}

absl::StatusOr<Weights> LoadExpert(const Checkpoint& checkpoint, const Block& block, int64_t expert,
                                   const LoadOptions& options) {
  const size_t first = block.mixture->first_step + 2 * expert;
  ASSIGN_OR_RETURN(Weights weights, LoadStep(checkpoint, block.steps[first], options));
  ASSIGN_OR_RETURN(Weights down, LoadStep(checkpoint, block.steps[first + 1], options));
  weights.merge(down);
  return weights;
}

absl::Status RunBlockOnBatches(const Checkpoint& checkpoint, const Block& block,
                               const LoadOptions& options, std::vector<at::Tensor>& batches,
                               const std::function<absl::Status(const at::Tensor& batch)>& done) {
  ASSIGN_OR_RETURN(const Weights weights,
                   LoadBlock(checkpoint, block, {options.device, options.dtype, false}));
  std::vector<Waiting> waiting;
  for (at::Tensor& batch : batches) {
    const Activations flow = RunCommonSteps(block, weights, batch, ApplyLayers);
    batch = flow.residual;
    if (block.mixture) waiting.push_back(Route(*block.mixture, weights, flow));
    RETURN_IF_ERROR(done(batch));
  }
  for (int64_t e = 0; block.mixture && e < block.mixture->experts; ++e) {
    ASSIGN_OR_RETURN(const Weights own, LoadExpert(checkpoint, block, e, options));
    for (const Waiting& batch : waiting) {
      AddExpertOutput(block, e, own, batch.rows, batch.assignments[e], ApplyLayers, batch.sum);
    }
  }
  for (size_t b = 0; b < waiting.size(); ++b) {
    const Waiting batch = std::move(waiting[b]);
    batches[b] = block.mixture->join(weights, batch.before, batch.sum);
  }
  return absl::OkStatus();
}

}  // namespace beacon
