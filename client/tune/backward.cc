#include "client/tune/backward.h"

#include <ATen/ops/cat.h>
#include <c10/core/GradMode.h>
#include <c10/util/accumulate.h>

#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

int64_t WeightBytes(const Block& block) {
  int64_t values = 0;
  for (const auto& [name, shape] : block.tensors) values += c10::multiply_integers(shape);
  return values * sizeof(float);
}

// An upper estimate. A graph holds each layer's input, about three tensors the size of its output,
// and with groups a rescaled copy of its weight.
int64_t GraphBytes(const Block& block, int64_t tokens) {
  int64_t width = 0;
  for (const Step& step : block.steps) {
    for (const Linear& layer : step.layers) width += layer.inputs + 3 * layer.channels;
  }
  return tokens * width * sizeof(float) + WeightBytes(block);
}

}  // namespace

Backpropagation::Backpropagation(const Network& network, const Parameters& parameters,
                                 const Options& options)
    : network_(network),
      parameters_(parameters),
      device_(options.device),
      stages_(network.model.blocks.size()) {
  const std::vector<Block>& blocks = network.model.blocks;
  int64_t left = options.budget_bytes;
  const auto afford = [&left](int64_t bytes) {
    if (bytes > left) return false;
    left -= bytes;
    return true;
  };
  // The blocks' inputs, and the graph of the block at work, are needed in any case.
  left -= blocks.size() * options.batch_tokens * network.model.width * sizeof(float);
  left -= GraphBytes(blocks[1], options.batch_tokens);
  for (size_t i = blocks.size(); i-- > 0;) stages_[i].keep_weights = afford(WeightBytes(blocks[i]));
  for (size_t i = blocks.size() - 1; i-- > 0;) {
    stages_[i].keep_graph =
        stages_[i].keep_weights && afford(GraphBytes(blocks[i], options.batch_tokens));
  }
}

absl::StatusOr<Weights> Backpropagation::WeightsOf(size_t block) {
  Stage& stage = stages_[block];
  if (stage.weights) return *stage.weights;
  ASSIGN_OR_RETURN(Weights weights,
                   LoadWeights(network_.checkpoint, network_.model.blocks[block], device_));
  if (stage.keep_weights) stage.weights = weights;
  return weights;
}

absl::StatusOr<at::Tensor> Backpropagation::Forward(size_t block, const at::Tensor& input) {
  ASSIGN_OR_RETURN(Weights weights, WeightsOf(block));
  return parameters_.Run(network_.model.blocks[block], std::move(weights), input);
}

absl::StatusOr<at::Tensor> Backpropagation::ThroughHead(const at::Tensor& hidden,
                                                        const Targets& targets) {
  ASSIGN_OR_RETURN(const Weights weights, WeightsOf(stages_.size() - 1));
  std::vector<at::Tensor> gradients;
  int64_t row = 0;
  for (const at::Tensor& piece : HeadPieces(network_.model, hidden)) {
    const at::Tensor input = piece.detach().requires_grad_();
    const at::Tensor logits =
        parameters_.Run(network_.model.blocks.back(), weights, input).flatten(0, 1);
    logits.backward(targets.Gradient(row, logits.detach()).div_(targets.rows()));
    row += logits.size(0);
    gradients.push_back(input.grad());
  }
  return at::cat(gradients, 1).view_as(hidden);
}

absl::Status Backpropagation::Run(const at::Tensor& inputs, const Targets& targets, Meter& meter) {
  // A graph is recorded even where it is dropped at once, since LibTorch may choose other kernels
  // without one, and the budget would then change the result.
  const c10::AutoGradMode gradients_on(true);
  const int64_t samples = inputs.size(0);
  const size_t head = stages_.size() - 1;
  std::vector<at::Tensor> entering = {inputs.to(device_)};
  std::vector<at::Tensor> graphs(head);
  std::vector<bool> trains(head);
  for (size_t i = 0; i < head; ++i) {
    ASSIGN_OR_RETURN(const at::Tensor output, Forward(i, entering[i]));
    trains[i] = output.requires_grad();
    if (stages_[i].keep_graph) graphs[i] = output;
    entering.push_back(output.detach().requires_grad_(trains[i]));
    RETURN_IF_ERROR(meter.Advance(samples));
  }
  ASSIGN_OR_RETURN(at::Tensor gradient, ThroughHead(entering[head].detach(), targets));
  RETURN_IF_ERROR(meter.Advance(2 * samples));
  for (size_t i = head; i-- > 0;) {
    if (trains[i]) {
      if (!graphs[i].defined()) {
        ASSIGN_OR_RETURN(graphs[i], Forward(i, entering[i]));
      }
      graphs[i].backward(gradient);
      gradient = entering[i].grad();
    }
    graphs.pop_back();
    entering.pop_back();
    RETURN_IF_ERROR(meter.Advance(samples));
  }
  return absl::OkStatus();
}

}  // namespace beacon
