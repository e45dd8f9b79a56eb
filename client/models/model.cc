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

absl::StatusOr<Weights> LoadStep(const Checkpoint& checkpoint, const Step& step,
                                 const LoadOptions& options) {
  return CatchExceptions([&]() -> absl::StatusOr<Weights> {
    Weights weights;
    for (const Linear& layer : step.layers) {
      ASSIGN_OR_RETURN(const at::Tensor matrix, ReadMatrix(checkpoint, layer));
      weights[layer.WeightName()] = matrix.to(options.device, options.dtype);
      if (!layer.has_bias) continue;
      ASSIGN_OR_RETURN(const at::Tensor bias, checkpoint.Read(layer.BiasName()));
      weights[layer.BiasName()] = bias.to(options.device, options.dtype);
    }
    return weights;
  });
}

absl::StatusOr<Weights> LoadBlock(const Checkpoint& checkpoint, const Block& block,
                                  const LoadOptions& options) {
  return CatchExceptions([&]() -> absl::StatusOr<Weights> {
    Weights weights;
    auto rest = block.tensors;
    for (size_t s = 0; s < block.steps.size(); ++s) {
      for (const Linear& layer : block.steps[s].layers) {
        rest.erase(layer.WeightName());
        rest.erase(layer.BiasName());
      }
      if (!options.routed_experts && s >= CommonSteps(block)) continue;
      ASSIGN_OR_RETURN(Weights own, LoadStep(checkpoint, block.steps[s], options));
      weights.merge(own);
    }
    for (const auto& [name, shape] : rest) {
      ASSIGN_OR_RETURN(const at::Tensor stored, checkpoint.Read(name));
      weights[name] = stored.to(options.device, shape.size() == 1 ? at::kFloat : options.dtype);
    }
    return weights;
  });
}

absl::StatusOr<Weights> LoadWeights(const Checkpoint& checkpoint, const Block& block,
                                    c10::Device device) {
  return LoadBlock(checkpoint, block, {.device = device});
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

at::Tensor RunBlock(const Block& block, const Weights& weights, const at::Tensor& input) {
  return RunBlock(block, weights, input, ApplyLayers);
}

}  // namespace beacon
