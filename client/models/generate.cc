#include "client/models/generate.h"

#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/zeros.h>
#include <c10/core/GradMode.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <utility>

#include "client/models/mixer.h"
#include "client/models/mixture.h"

namespace beacon {
namespace {

std::vector<StateTensor> StateOf(const Block& block, const StateOptions& options) {
  for (const Step& step : block.steps) {
    if (step.mixer) return step.mixer->state(options);
  }
  return {};
}

// A cache is a ring [batch, heads, slots, size], in which a token's slot is its position modulo the
// slots. This stores the new tokens, and returns all that they may see: in order, unless there is
// only one new token, to which the order is nothing.
at::Tensor Remember(const at::Tensor& cache, int64_t first, const at::Tensor& fresh) {
  const at::Tensor ring = cache.transpose(1, 2);
  const int64_t slots = ring.size(1);
  const int64_t count = fresh.size(1);
  const int64_t end = first + count;
  if (count == 1 || end <= slots) {
    ring.narrow(1, first % slots, count).copy_(fresh);
    return ring.narrow(1, 0, std::min(end, slots));
  }
  const auto slots_before = [&](int64_t position) {
    return at::arange(std::max<int64_t>(position - slots, 0), position,
                      cache.options().dtype(at::kLong))
        .remainder(slots);
  };
  at::Tensor seen = at::cat({ring.index_select(1, slots_before(first)), fresh}, 1);
  ring.index_copy_(1, slots_before(end), seen.slice(1, -slots));
  return seen;
}

}  // namespace

Step MixingStep(std::vector<Linear> layers, Mixer mixer) {
  Step step{.layers = std::move(layers), .mixer = std::make_shared<const Mixer>(std::move(mixer))};
  step.finish = [held = step.mixer](const Weights& weights, const at::Tensor& residual,
                                    const Outputs& outputs) {
    return held->finish(weights, residual, outputs, nullptr);
  };
  return step;
}

Positions PositionsOf(const at::Tensor& x, const BlockState* state) {
  if (state == nullptr) return {0, x.size(1), x.size(1)};
  return {state->tokens, x.size(1), state->capacity};
}

std::vector<StateTensor> CacheTensors(const StateOptions& options, int64_t heads, int64_t size,
                                      int64_t window) {
  const int64_t slots = window > 0 ? std::min(window, options.capacity) : options.capacity;
  const StateTensor cache{{options.batch, heads, slots, size}, options.dtype};
  return {cache, cache};
}

at::Tensor AttendWithCache(const at::Tensor& queries, const at::Tensor& keys,
                           const at::Tensor& values, const AttentionOptions& options,
                           BlockState* state) {
  if (state == nullptr) return Attend(queries, keys, values, options);
  return Attend(queries, Remember(state->tensors[0], state->tokens, keys),
                Remember(state->tensors[1], state->tokens, values), options);
}

BlockState NewState(const Block& block, const StateOptions& options) {
  BlockState state{.capacity = options.capacity};
  for (const auto& [shape, dtype] : StateOf(block, options)) {
    state.tensors.push_back(at::zeros(shape, at::device(options.device).dtype(dtype)));
  }
  return state;
}

int64_t StateBytes(const Block& block, const StateOptions& options) {
  int64_t bytes = 0;
  for (const auto& [shape, dtype] : StateOf(block, options)) {
    bytes += c10::multiply_integers(shape) * c10::elementSize(dtype);
  }
  return bytes;
}

at::Tensor ContinueBlock(const Block& block, const Weights& weights, const at::Tensor& input,
                         BlockState& state) {
  TORCH_CHECK(state.tensors.empty() || state.tokens + input.size(1) <= state.capacity, block.name,
              " has room for only ", state.capacity, " tokens");
  const c10::NoGradGuard no_gradients;
  Activations flow = block.start(weights, input);
  for (size_t s = 0; s < CommonSteps(block); ++s) {
    const Step& step = block.steps[s];
    const Outputs outputs = ApplyLayers(step, weights, flow.input);
    flow = step.mixer ? step.mixer->finish(weights, flow.residual, outputs, &state)
                      : step.finish(weights, flow.residual, outputs);
  }
  state.tokens += input.size(1);
  return block.mixture ? RunExperts(block, weights, flow, ApplyLayers) : flow.residual;
}

}  // namespace beacon
