#include "client/tune/move_codes.h"

#include <ATen/TensorOperators.h>
#include <c10/core/GradMode.h>

#include <cmath>
#include <vector>

#include "client/checkpoint/codes.h"
#include "client/tune/movable_codes.h"
#include "common/status.h"

namespace beacon {
namespace {

// The standard deviation, in codes, of where a position would end if its gradients were all noise.
// A code moves at 0.5, so this sets how sure the samples must be of it.
constexpr double kDrift = 0.15;
// Of CosineDecay, over a whole schedule.
constexpr double kMeanSquaredDecay = 3.0 / 8;

struct Layer {
  const Linear* linear;
  int levels;
  at::Tensor solved;
  MovableCodes codes;
};

// Each token's squared error is relative to its own length, as the next norm will see it.
absl::StatusOr<at::Tensor> Loss(const CodeTraining& training, const Block& block,
                                const Weights& weights, std::span<const int64_t> samples) {
  ASSIGN_OR_RETURN(const at::Tensor input, training.streams.Batch(Streams::kQuantized, samples));
  ASSIGN_OR_RETURN(const at::Tensor wanted, training.streams.Batch(Streams::kFloat, samples));
  const at::Tensor shares = wanted.square().sum(2).reciprocal_().nan_to_num_(0, 0, 0);
  shares.narrow(1, 0, training.student.model.class_tokens).mul_(training.class_token_weight);
  return ((RunBlock(block, weights, input) - wanted).square().sum(2) * shares).mean();
}

absl::StatusOr<double> HeldOutLoss(const CodeTraining& training, const Block& block,
                                   const Weights& weights) {
  const c10::NoGradGuard no_gradients;
  double sum = 0;
  for (const int64_t& sample : training.schedule.held_out) {
    ASSIGN_OR_RETURN(const at::Tensor loss, Loss(training, block, weights, {&sample, 1}));
    sum += loss.item<double>();
  }
  return sum;
}

absl::StatusOr<std::vector<Layer>> ReadLayers(const CodeTraining& training, const Block& block) {
  std::vector<Layer> layers;
  for (const Step& step : std::span(block.steps).first(CommonSteps(block))) {
    for (const Linear& linear : step.layers) {
      ASSIGN_OR_RETURN(const int levels, ReadLevels(training.codes, linear.name));
      if (levels == 0) continue;
      ASSIGN_OR_RETURN(const QuantizedWeight solved, ReadCodes(training.codes, linear.name));
      layers.push_back({&linear, levels, solved.codes, {solved, levels, training.device}});
    }
  }
  return layers;
}

}  // namespace

absl::StatusOr<MovedCodes> MoveCodes(const CodeTraining& training, size_t index, Meter& meter) {
  const c10::AutoGradMode gradients_on(true);
  const Block& block = training.student.model.blocks[index];
  ASSIGN_OR_RETURN(std::vector<Layer> layers, ReadLayers(training, block));
  ASSIGN_OR_RETURN(Weights weights,
                   LoadWeights(training.student.checkpoint, block, training.device));
  const auto use_current_codes = [&] {
    for (const Layer& layer : layers) weights.at(layer.linear->WeightName()) = layer.codes.weight();
  };
  use_current_codes();
  ASSIGN_OR_RETURN(const double before, HeldOutLoss(training, block, weights));

  const int64_t steps = std::ssize(training.schedule.batches);
  const double rate = kDrift / std::sqrt(kMeanSquaredDecay * steps);
  for (int64_t step = 0; step < steps; ++step) {
    const std::vector<int64_t>& batch = training.schedule.batches[step];
    RETURN_IF_ERROR(meter.Advance(3 * std::ssize(batch)));
    if (layers.empty()) continue;
    ASSIGN_OR_RETURN(const at::Tensor loss, Loss(training, block, weights, batch));
    loss.backward();
    for (Layer& layer : layers) layer.codes.Step(rate * CosineDecay(step, steps));
    use_current_codes();
  }

  ASSIGN_OR_RETURN(const double after, HeldOutLoss(training, block, weights));
  MovedCodes result;
  for (const Layer& layer : layers) {
    result.weights += layer.solved.numel();
    if (!(after < before)) continue;
    const at::Tensor codes = layer.codes.codes();
    result.moved += codes.ne(layer.solved).sum().item<int64_t>();
    result.tensors.insert(EncodeOtherCodes(layer.linear->name, codes, layer.levels));
  }
  return result;
}

}  // namespace beacon
