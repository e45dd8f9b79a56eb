#include "client/pipeline/calibration.h"

#include <ATen/ops/cat.h>
#include <absl/strings/str_join.h>
#include <absl/time/clock.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "client/checkpoint/packing.h"
#include "client/pipeline/statistics.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kTokensPerBatch = 2048;
// The shares of a step's time that have usually passed when its gathering and its solving end.
constexpr double kGathered = 0.55;
constexpr double kSolved = 0.8;

// A sum is finite only if all its terms are, and needs no temporary.
bool IsFinite(const at::Tensor& tensor) { return std::isfinite(tensor.sum().item<float>()); }

absl::Status CheckFinite(const at::Tensor& batch, int64_t first_sample, const Linear& layer) {
  if (IsFinite(batch)) return absl::OkStatus();
  int64_t row = 0;
  while (row + 1 < batch.size(0) && IsFinite(batch[row])) ++row;
  return Invalid(layer.name, ": calibration holds a NaN or an infinity (sample ",
                 first_sample + row, "); check the float model on this data");
}

Activations RunStep(const Step& step, const Weights& weights, const Activations& before) {
  return step.finish(weights, before.residual, ApplyLayers(step, weights, before.input));
}

LayerJob MakeJob(const Step& step, const Weights& weights, const SolverOptions& options) {
  std::vector<std::string> names;
  std::vector<at::Tensor> parts;
  for (const Linear& layer : step.layers) {
    names.push_back(layer.name);
    parts.push_back(weights.at(layer.WeightName()).cpu());
  }
  return {.name = absl::StrJoin(names, "+"),
          .options = options,
          .weight = parts.size() == 1 ? parts.front() : at::cat(parts)};
}

LayerReport Describe(const PackedLayer& packed, const Storage& storage, const LayerResult& answer,
                     int64_t first_channel) {
  const Linear& layer = packed.linear;
  const SolverOptions& options = packed.options;
  std::vector<std::string> warnings = answer.notes.warnings;
  if (!storage.warning.empty()) warnings.push_back(storage.warning);
  const auto mean = [&](const at::Tensor& errors) {
    return errors.narrow(0, first_channel, layer.channels).mean(at::kDouble).item<double>();
  };
  return {.name = layer.name,
          .channels = layer.channels,
          .inputs = layer.inputs,
          .bits = std::stod(BitsName(options.levels)),
          .group_size = options.group_size,
          .type = storage.type,
          .bits_per_weight = 8.0 * storage.bytes / (layer.channels * layer.inputs),
          .error = mean(answer.channels.errors),
          .rtn_error = mean(answer.channels.rtn_errors),
          .dead_inputs = answer.notes.dead_inputs,
          .damping = answer.notes.damping,
          .warnings = warnings};
}

}  // namespace

int64_t SamplesPerBatch(int64_t tokens_per_sample) {
  return std::max<int64_t>(1, kTokensPerBatch / tokens_per_sample);
}

Calibration::Calibration(const Plan& plan, const Samples& samples, const Client& client,
                         Options options)
    : plan_(plan),
      samples_(samples),
      client_(client),
      options_(std::move(options)),
      batch_size_(SamplesPerBatch(plan.TokensPerSample())),
      batches_((samples.size() + batch_size_ - 1) / batch_size_),
      store_(batches_ * (plan.NeedsFloatStream() ? 2 : 1), options_.memory_budget_bytes,
             options_.spill_folder) {}

absl::Status Calibration::CheckStop() const {
  return options_.stop.stop_requested() ? absl::CancelledError("stopped") : absl::OkStatus();
}

absl::Status Calibration::LoadSamples() {
  for (size_t batch = 0; batch < batches_; ++batch) {
    RETURN_IF_ERROR(CheckStop());
    const int64_t begin = batch * batch_size_;
    ASSIGN_OR_RETURN(const at::Tensor input,
                     samples_.Range(begin, std::min(begin + batch_size_, samples_.size())));
    for (size_t slot = batch; slot < store_.size(); slot += batches_) {
      RETURN_IF_ERROR(store_.Put(slot, {.residual = input}));
    }
  }
  return absl::OkStatus();
}

absl::Status Calibration::Apply(size_t first_slot, size_t end_slot, const Transform& transform) {
  for (size_t slot = first_slot; slot < end_slot; ++slot) {
    RETURN_IF_ERROR(CheckStop());
    ASSIGN_OR_RETURN(const Activations before, store_.Get(slot, options_.device));
    RETURN_IF_ERROR(store_.Put(slot, transform(before)));
  }
  return absl::OkStatus();
}

// The statistics need the float outputs, so the float stream takes its step here.
absl::Status Calibration::Gather(const Step& step, size_t step_index, const Weights& weights,
                                 Statistics& statistics) {
  for (size_t batch = 0; batch < batches_; ++batch) {
    RETURN_IF_ERROR(CheckStop());
    options_.progress(step_index, kGathered * batch / batches_);
    ASSIGN_OR_RETURN(const Activations quantized, store_.Get(batch, options_.device));
    RETURN_IF_ERROR(CheckFinite(quantized.input, batch * batch_size_, step.layers.front()));
    if (!plan_.NeedsFloatStream()) {
      statistics.Add(quantized.input);
      continue;
    }
    ASSIGN_OR_RETURN(const Activations exact, store_.Get(batches_ + batch, options_.device));
    const std::vector<at::Tensor> outputs = ApplyLayers(step, weights, exact.input);
    statistics.Add(quantized.input, exact.input, outputs);
    RETURN_IF_ERROR(store_.Put(batches_ + batch, step.finish(weights, exact.residual, outputs)));
  }
  return absl::OkStatus();
}

absl::Status Calibration::QuantizeStep(size_t block, size_t step_index, Weights& weights,
                                       BlockResult& result) {
  const absl::Time start = absl::Now();
  const Step& step = plan_.model.blocks[block].steps[step_index];
  const SolverOptions& options = *plan_.blocks[block][step_index];
  Statistics statistics(plan_.model, step, weights, options.method);
  RETURN_IF_ERROR(Gather(step, step_index, weights, statistics));
  LayerJob job = MakeJob(step, weights, options);
  statistics.Finish(job);

  const absl::Time sent = absl::Now();
  const auto progress = [&](int64_t done, int64_t channels) {
    options_.progress(step_index, kGathered + (kSolved - kGathered) * done / channels);
  };
  ASSIGN_OR_RETURN(const LayerResult answer, client_.QuantizeLayer(job, {progress, options_.stop}));
  const absl::Duration solving = absl::Now() - sent;
  job = {};

  const size_t first_report = result.layers.size();
  int64_t first_channel = 0;
  for (size_t i = 0; i < step.layers.size(); ++i) {
    const Linear& layer = step.layers[i];
    const QuantizedWeight weight = answer.channels.weight.Channels(first_channel, layer.channels);
    ASSIGN_OR_RETURN(TensorMap packed, PackWeight(layer.name, weight, StoredBits(options.levels),
                                                  options.scale_type));
    result.tensors.merge(packed);
    const at::Tensor decoded = weight.Decode().to(options_.device);
    if (statistics.centred()) {
      const c10::ScalarType stored = plan_.source.tensors().at(layer.BiasName()).dtype;
      const at::Tensor bias = statistics.CorrectedBias(i, decoded).to(stored);
      result.tensors[layer.BiasName()] = bias.cpu();
      weights[layer.BiasName()] = bias.to(at::kFloat);
    }
    weights[layer.WeightName()] = decoded;
    const PackedLayer solved{layer, options};
    result.layers.push_back(
        Describe(solved, plan_.format->StorageOf(solved), answer, first_channel));
    first_channel += layer.channels;
  }

  const bool is_last =
      block + 1 == plan_.CalibratedBlocks() && step_index + 1 == plan_.blocks[block].size();
  if (!is_last) RETURN_IF_ERROR(Apply(0, batches_, std::bind_front(RunStep, step, weights)));
  for (size_t i = first_report; i < result.layers.size(); ++i) {
    LayerReport& layer = result.layers[i];
    const double share = static_cast<double>(layer.channels) / first_channel;
    layer.seconds = share * absl::ToDoubleSeconds(absl::Now() - start);
    layer.solve_seconds = share * absl::ToDoubleSeconds(solving);
  }
  return absl::OkStatus();
}

absl::StatusOr<BlockResult> Calibration::QuantizeBlock(size_t index) {
  const Block& block = plan_.model.blocks[index];
  BlockResult result;
  if (index < plan_.CalibratedBlocks()) {
    ASSIGN_OR_RETURN(Weights weights, LoadWeights(plan_.source, block, options_.device));
    for (const auto& [name, tensor] : weights) {
      if (!IsFinite(tensor)) return Invalid(name, " holds a NaN or an infinity; check the model");
    }
    RETURN_IF_ERROR(Apply(0, store_.size(), [&](const Activations& before) {
      return block.start(weights, before.residual);
    }));
    for (size_t s = 0; s < block.steps.size(); ++s) {
      RETURN_IF_ERROR(
          plan_.blocks[index][s]
              ? QuantizeStep(index, s, weights, result)
              : Apply(0, store_.size(), std::bind_front(RunStep, block.steps[s], weights)));
      options_.progress(s, 1);
    }
  }
  for (const std::string& name : plan_.TensorsOf(index)) {
    if (result.tensors.contains(name) || result.tensors.contains(name + "_packed")) continue;
    ASSIGN_OR_RETURN(result.tensors[name], plan_.source.Read(name));
  }
  if (const auto copy = plan_.FindTiedCopy(); copy && result.tensors.contains(copy->head)) {
    ASSIGN_OR_RETURN(const at::Tensor embeddings, plan_.source.Read(copy->embeddings));
    if (embeddings.equal(result.tensors[copy->head])) result.tensors.erase(copy->head);
  }
  return result;
}

}  // namespace beacon
