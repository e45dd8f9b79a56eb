#include "client/models/model.h"

#include <ATen/ops/linear.h>

#include "client/checkpoint/checkpoint.h"
#include "common/status.h"

namespace beacon {
namespace {

absl::StatusOr<at::Tensor> ReadMatrix(const Checkpoint& checkpoint, const Linear& layer) {
  if (!checkpoint.IsPacked(layer.name)) {
    ASSIGN_OR_RETURN(const at::Tensor stored, checkpoint.Read(layer.WeightName()));
    return stored.view({layer.channels, layer.inputs});
  }
  ASSIGN_OR_RETURN(const QuantizedWeight packed, checkpoint.ReadPacked(layer.name));
  if (packed.codes.size(0) != layer.channels || packed.codes.size(1) != layer.inputs) {
    return Invalid(layer.name, " is packed as ", packed.codes.size(0), " x ", packed.codes.size(1),
                   ", but config.json implies ", layer.channels, " x ", layer.inputs);
  }
  return packed.Decode();
}

}  // namespace

absl::StatusOr<Weights> LoadWeights(const Checkpoint& checkpoint, const Block& block,
                                    c10::Device device) {
  return CatchExceptions([&]() -> absl::StatusOr<Weights> {
    Weights weights;
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        ASSIGN_OR_RETURN(const at::Tensor matrix, ReadMatrix(checkpoint, layer));
        weights[layer.WeightName()] = matrix.to(device, at::kFloat);
      }
    }
    for (const auto& [name, shape] : block.tensors) {
      if (weights.contains(name)) continue;
      ASSIGN_OR_RETURN(const at::Tensor stored, checkpoint.Read(name));
      weights[name] = stored.to(device, at::kFloat);
    }
    return weights;
  });
}

std::vector<at::Tensor> ApplyLayers(const Step& step, const Weights& weights,
                                    const at::Tensor& input) {
  std::vector<at::Tensor> outputs;
  outputs.reserve(step.layers.size());
  for (const Linear& layer : step.layers) {
    outputs.push_back(at::linear(input, weights.at(layer.WeightName()),
                                 layer.has_bias ? weights.at(layer.BiasName()) : at::Tensor()));
  }
  return outputs;
}

at::Tensor RunBlock(const Block& block, const Weights& weights, const at::Tensor& input,
                    const LayerFunction& apply) {
  Activations state = block.start(weights, input);
  for (const Step& step : block.steps) {
    state = step.finish(weights, state.residual, apply(step, weights, state.input));
  }
  return state.residual;
}

at::Tensor RunBlock(const Block& block, const Weights& weights, const at::Tensor& input) {
  return RunBlock(block, weights, input, ApplyLayers);
}

}  // namespace beacon
