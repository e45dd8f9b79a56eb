#include "client/pipeline/calibration.h"

#include <ATen/ops/cat.h>
#include <absl/time/clock.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "client/checkpoint/tensor_names.h"
#include "client/pipeline/experts.h"
#include "client/pipeline/products.h"
#include "client/pipeline/solve_layers.h"
#include "client/ranks/ranks.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kTokensPerBatch = 2048;
// A GPU needs more rows to be kept busy.
constexpr int64_t kBatchesInOneOnAGpu = 4;
// On a CPU, the next block is read ahead if it takes no more than this share of the memory budget.
constexpr int64_t kReadAheadShare = 8;
// The shares of a step's time that have usually passed when its gathering and its solving end.
constexpr double kGathered = 0.55;
constexpr double kSolved = 0.8;

// A sum is finite only if all its terms are, and needs no temporary.
bool IsFinite(const at::Tensor& tensor) {
  return std::isfinite(tensor.sum(at::kFloat).item<float>());
}

// The samples of each of a rank's batches.
std::vector<ChannelRange> BatchesOf(const Plan& plan, int64_t samples,
                                    const Calibration::Options& options, int rank) {
  const int64_t size =
      SamplesPerBatch(plan.TokensPerSample()) * (options.device.is_cpu() ? 1 : kBatchesInOneOnAGpu);
  const auto [begin, end] =
      options.ranks != nullptr ? options.ranks->ShareOf(samples, rank) : ChannelRange{0, samples};
  std::vector<ChannelRange> batches;
  for (int64_t first = begin; first < end; first += size)
    batches.push_back({first, std::min(first + size, end)});
  return batches;
}

std::vector<ChannelRange> RowsOf(const Plan& plan, int64_t samples,
                                 const Calibration::Options& options) {
  std::vector<ChannelRange> rows =
      BatchesOf(plan, samples, options, options.ranks != nullptr ? options.ranks->rank() : 0);
  for (size_t i = 0, batches = rows.size(); plan.NeedsFloatStream() && i < batches; ++i) {
    rows.push_back({rows[i].begin + samples, rows[i].end + samples});
  }
  return rows;
}

std::optional<ActivationStore::DeviceMemory> MemoryOf(const Calibration::Options& options) {
  if (options.device.is_cpu() && options.device_budget_bytes == 0) return std::nullopt;
  return ActivationStore::DeviceMemory{options.device, options.device_budget_bytes};
}

// The references must outlive the function.
auto StepRunner(const Plan& plan, const Step& step, const Weights& weights) {
  return [&, apply = LayersFor(plan.recipe.integer_products)](const Activations& before) {
    return step.finish(weights, before.residual, apply(step, weights, before.input));
  };
}

void Keep(SolvedLayer& solved, BlockResult& result) {
  result.tensors.merge(solved.tensors);
  result.layers.push_back(std::move(solved.report));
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
      rows_(RowsOf(plan, samples.size(), options_)),
      batches_(rows_.size() / (plan.NeedsFloatStream() ? 2 : 1)),
      store_(rows_.size(), options_.memory_budget_bytes, options_.spill_folder,
             MemoryOf(options_)) {}

absl::Status Calibration::CheckStop() const {
  return options_.stop.stop_requested() ? absl::CancelledError("stopped") : absl::OkStatus();
}

// All ranks read each sample together, whatever their own batches are.
absl::Status Calibration::LoadSamples() {
  std::vector<at::Tensor> gathered;
  size_t batch = 0;
  for (int64_t sample = 0; sample < samples_.size(); ++sample) {
    RETURN_IF_ERROR(CheckStop());
    ASSIGN_OR_RETURN(const at::Tensor input, samples_.Range(sample, sample + 1));
    if (batch == batches_ || sample < rows_[batch].begin) continue;
    gathered.push_back(input.is_floating_point() ? input.to(plan_.recipe.forward_type) : input);
    if (sample + 1 < rows_[batch].end) continue;
    const at::Tensor whole = at::cat(std::exchange(gathered, {}));
    for (size_t slot = batch++; slot < store_.size(); slot += batches_) {
      RETURN_IF_ERROR(store_.Put(slot, {.residual = whole}));
    }
  }
  return absl::OkStatus();
}

// Looking at each batch as it passes would make the host wait for the device, so this runs only
// once the sums have shown a fault.
absl::Status Calibration::FindNonFinite(const Linear& layer) const {
  for (size_t batch = 0; batch < batches_; ++batch) {
    ASSIGN_OR_RETURN(const Activations activations, store_.Get(batch));
    for (int64_t row = 0; row < rows_[batch].size(); ++row) {
      if (IsFinite(activations.input[row])) continue;
      return Invalid(
          layer.name, ": calibration holds a NaN or an infinity (sample ", rows_[batch].begin + row,
          "); check the float model on this data",
          plan_.recipe.forward_type == at::kHalf ? ", or pass --forward-type float32" : "");
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<Weights> Calibration::Load(size_t index) const {
  ASSIGN_OR_RETURN(Weights weights, LoadBlock(plan_.source, plan_.model.blocks[index],
                                              {options_.device, plan_.recipe.forward_type,
                                               /*routed_experts=*/false}));
  for (const auto& [name, tensor] : weights) {
    if (!IsFinite(tensor)) return Invalid(name, " holds a NaN or an infinity; check the model");
  }
  return weights;
}

absl::StatusOr<Weights> Calibration::TakeWeights(size_t index) {
  ASSIGN_OR_RETURN(Weights weights, next_weights_.valid() ? next_weights_.get() : Load(index));
  int64_t bytes = 0;
  for (const auto& [name, tensor] : weights) bytes += tensor.nbytes();
  // Only among the transformer's blocks is the next one about the size of this.
  const bool is_like_next = index > 0 && index + 2 < plan_.blocks.size();
  if (is_like_next && index + 1 < plan_.CalibratedBlocks() &&
      (!options_.device.is_cpu() || bytes <= options_.memory_budget_bytes / kReadAheadShare)) {
    next_weights_ = std::async(std::launch::async, [this, index] {
      SetTorchThreadsHere(1);
      return CatchExceptions([&] { return Load(index + 1); });
    });
  }
  return weights;
}

absl::Status Calibration::Apply(size_t first_slot, size_t end_slot, const Transform& transform) {
  for (size_t slot = first_slot; slot < end_slot; ++slot) {
    RETURN_IF_ERROR(CheckStop());
    ASSIGN_OR_RETURN(const Activations before, store_.Get(slot, options_.device));
    RETURN_IF_ERROR(store_.Put(slot, transform(before)));
  }
  return absl::OkStatus();
}

Statistics::Aim Calibration::AimOf(const Step& step) const {
  if (*plan_.recipe.residual_correction && step.residual_factor != 0)
    return Statistics::Aim::kResidual;
  const bool is_vocabulary =
      plan_.model.modality == Modality::kText && step.layers.front().role == Role::kHead;
  return is_vocabulary && plan_.recipe.revision > 1 ? Statistics::Aim::kInputs
                                                    : Statistics::Aim::kOutputs;
}

// The statistics need the float outputs, so the float stream takes its step here.
absl::Status Calibration::Gather(const Step& step, size_t step_index, const Weights& weights,
                                 Statistics::Aim aim, Statistics& statistics) {
  for (size_t batch = 0; batch < batches_; ++batch) {
    RETURN_IF_ERROR(CheckStop());
    options_.progress(step_index, kGathered * batch / batches_);
    ASSIGN_OR_RETURN(const Activations quantized, store_.Get(batch, options_.device));
    if (!plan_.NeedsFloatStream()) {
      statistics.Add(quantized.input);
      continue;
    }
    ASSIGN_OR_RETURN(const Activations exact, store_.Get(batches_ + batch, options_.device));
    if (aim == Statistics::Aim::kInputs) {
      statistics.Add(quantized.input, exact.input, {});
      continue;
    }
    const std::vector<at::Tensor> outputs =
        LayersFor(plan_.recipe.integer_products)(step, weights, exact.input);
    if (aim == Statistics::Aim::kResidual) {
      const at::Tensor error =
          (exact.residual.to(at::kFloat) - quantized.residual).narrow(2, 0, ChannelsOf(step));
      statistics.Add(quantized.input, exact.input,
                     {outputs[0].add(error, 1 / step.residual_factor)});
    } else {
      statistics.Add(quantized.input, exact.input, outputs);
    }
    RETURN_IF_ERROR(store_.Put(batches_ + batch, step.finish(weights, exact.residual, outputs)));
  }
  return absl::OkStatus();
}

absl::Status Calibration::QuantizeStep(size_t block, size_t step_index, Weights& weights,
                                       BlockResult& result) {
  const absl::Time start = absl::Now();
  const Step& step = plan_.model.blocks[block].steps[step_index];
  const SolverOptions& options = *plan_.blocks[block][step_index];
  const Statistics::Aim aim = AimOf(step);
  Statistics statistics(plan_.model, step, weights, options.method, aim,
                        plan_.recipe.integer_products, options_.ranks);
  InputSums sums;
  if (batches_ > 0) {
    RETURN_IF_ERROR(Gather(step, step_index, weights, aim, statistics));
    statistics.Finish(sums.job);
    sums.rows = statistics.rows();
    if (!IsFinite(sums.job.gram.diagonal())) RETURN_IF_ERROR(FindNonFinite(step.layers.front()));
  }

  const auto progress = [&](int64_t done, int64_t channels) {
    options_.progress(step_index, kGathered + (kSolved - kGathered) * done / channels);
  };
  ASSIGN_OR_RETURN(std::vector<SolvedLayer> answers,
                   SolveLayers(plan_, client_, step.layers, weights, std::exchange(sums, {}),
                               {progress, options_.stop}, options_.ranks));
  const bool is_last =
      block + 1 == plan_.CalibratedBlocks() && step_index + 1 == plan_.blocks[block].size();
  for (const SolvedLayer& solved : answers) {
    if (batches_ == 0 || (is_last && !statistics.centred())) break;
    const Linear& layer = step.layers[solved.index];
    const at::Tensor decoded = solved.weight.Decode().to(options_.device);
    if (statistics.centred()) {
      const c10::ScalarType stored = plan_.source.tensors().at(layer.BiasName()).dtype;
      const at::Tensor bias = statistics.CorrectedBias(solved.index, decoded).to(stored);
      result.tensors[layer.BiasName()] = bias.cpu();
      weights[layer.BiasName()] = bias.to(plan_.recipe.forward_type);
    }
    weights[layer.WeightName()] = decoded.to(plan_.recipe.forward_type);
  }
  if (!is_last) RETURN_IF_ERROR(Apply(0, batches_, StepRunner(plan_, step, weights)));

  const double seconds = absl::ToDoubleSeconds(absl::Now() - start);
  for (SolvedLayer& solved : answers) {
    solved.report.seconds = seconds * solved.report.channels / ChannelsOf(step);
    solved.report.tokens = statistics.rows();
    Keep(solved, result);
  }
  return absl::OkStatus();
}

// The float stream goes first, as the other reads the embeddings as they will be stored.
absl::Status Calibration::StartBlock(size_t index, Weights& weights, BlockResult& result) {
  const auto start = [&](const Activations& before) {
    return plan_.model.blocks[index].start(weights, before.residual);
  };
  RETURN_IF_ERROR(Apply(batches_, store_.size(), start));
  for (const Linear& table : index == 0 ? plan_.SolvedTables() : std::vector<Linear>()) {
    ASSIGN_OR_RETURN(SolvedLayer solved,
                     SolveTable(plan_, client_, table, {.stop = options_.stop}, options_.ranks));
    weights.at(table.WeightName()).reset();
    weights.at(table.WeightName()) =
        solved.weight.Decode().to(options_.device, plan_.recipe.forward_type);
    Keep(solved, result);
  }
  return Apply(0, batches_, start);
}

absl::StatusOr<BlockResult> Calibration::QuantizeBlock(size_t index) {
  const Block& block = plan_.model.blocks[index];
  BlockResult result;
  if (index == 0 || index < plan_.CalibratedBlocks()) {
    ASSIGN_OR_RETURN(Weights weights, TakeWeights(index));
    RETURN_IF_ERROR(StartBlock(index, weights, result));
    for (size_t s = 0; s < CommonSteps(block); ++s) {
      RETURN_IF_ERROR(plan_.blocks[index][s]
                          ? QuantizeStep(index, s, weights, result)
                          : Apply(0, store_.size(), StepRunner(plan_, block.steps[s], weights)));
      options_.progress(s, 1);
    }
    if (block.mixture) {
      RETURN_IF_ERROR(QuantizeExperts(plan_, client_, index, weights, options_, store_, result));
    }
  }
  if (options_.ranks != nullptr && options_.ranks->rank() > 0) return result;
  for (const std::string& name : plan_.TensorsOf(index)) {
    const bool is_solved = name.ends_with(".weight") && plan_.solved.contains(ModuleOf(name));
    // What no block reads, such as a vision tower, goes straight from the source to the output.
    if (is_solved || result.tensors.contains(name) || !block.tensors.contains(name)) continue;
    ASSIGN_OR_RETURN(result.tensors[name], plan_.source.Read(name));
  }
  if (const auto copy = plan_.FindTiedCopy(); copy && result.tensors.contains(copy->head)) {
    ASSIGN_OR_RETURN(const at::Tensor embeddings, plan_.source.Read(copy->embeddings));
    if (embeddings.equal(result.tensors[copy->head])) result.tensors.erase(copy->head);
  }
  return result;
}

}  // namespace beacon
