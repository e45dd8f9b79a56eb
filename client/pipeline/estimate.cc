#include "client/pipeline/estimate.h"

#include <c10/util/accumulate.h>

#include <algorithm>

#include "client/pipeline/calibration.h"
#include "client/pipeline/experts.h"
#include "client/pipeline/routed_tokens.h"
#include "client/pipeline/statistics.h"
#include "common/method.h"

namespace beacon {
namespace {

constexpr int64_t kFloatBytes = sizeof(float);
// A layer's entries in the two reports.
constexpr int64_t kReportEntryBytes = 900;
// Measured on a CPU: what an elementwise pass over an activation costs, and what the solver spends
// on a weight outside matrix products.
constexpr double kFlopsPerActivation = 300;
constexpr double kFlopsPerWeight = 12000;

int64_t Rows(const Plan& plan) { return plan.recipe.samples * plan.TokensPerSample(); }
int64_t Streams(const Plan& plan) { return plan.NeedsFloatStream() ? 2 : 1; }

// The numbers that carry a job's error correction.
int64_t CrossSize(const Plan& plan, const Step& step) {
  if (!plan.NeedsFloatStream()) return 0;
  const int64_t c = ChannelsOf(step);
  const int64_t n = step.layers.front().inputs;
  return (SendsWeightedCross(plan.recipe.solver.method, c, n) ? c : n) * n;
}

// The part of the tokens that take a step.
double ShareOfTokens(const Block& block, size_t step) {
  if (step < CommonSteps(block)) return 1;
  return static_cast<double>(block.mixture->active) / block.mixture->experts;
}

// For one token that takes the step, with the step's share of attention.
double ForwardFlops(const Plan& plan, const Block& block, size_t s) {
  const double c = ChannelsOf(block.steps[s]);
  const double n = block.steps[s].layers.front().inputs;
  const size_t common = CommonSteps(block);
  const double attention =
      s < common ? 4.0 * plan.TokensPerSample() * plan.model.width / common : 0;
  return 2 * c * n + attention + kFlopsPerActivation * (c + n);
}

double ClientFlops(const Plan& plan, size_t b, size_t s) {
  const Block& block = plan.model.blocks[b];
  const Step& step = block.steps[s];
  const double n = step.layers.front().inputs;
  const double statistics = plan.blocks[b][s] ? 1.2 * n * n + 2.0 * CrossSize(plan, step) : 0;
  const double forward = Streams(plan) * ForwardFlops(plan, block, s);
  const size_t common = CommonSteps(block);
  if (s < common) return Rows(plan) * (forward + statistics);
  // An expert runs once more for its statistics, on its own tokens and any that it borrows.
  const double own = Rows(plan) * ShareOfTokens(block, s);
  const double least =
      std::min(TokensWanted(block.steps[common], block.steps[common + 1]), Rows(plan));
  return own * forward + std::max(own, least) * (forward + statistics);
}

double ServerFlops(const Plan& plan, size_t b, size_t s) {
  if (!plan.blocks[b][s]) return 0;
  const Step& step = plan.model.blocks[b].steps[s];
  const double c = ChannelsOf(step);
  const double n = step.layers.front().inputs;
  const double products = TraitsOf(plan.recipe.solver.method).products;
  return products * c * n * (2 * n + kFlopsPerWeight / 6) + n * n * n / 2;
}

void AddSizes(const Plan& plan, Estimate& estimate) {
  int64_t packed_bytes = 0;
  int64_t weights = 0;
  for (const PackedLayer& layer : plan.layout.packed) {
    packed_bytes += plan.format->StorageOf(layer).bytes;
    weights += layer.linear.channels * layer.linear.inputs;
  }
  estimate.bits_per_weight = 8.0 * packed_bytes / weights;
  estimate.output_bytes =
      plan.format->OutputBytes(plan.layout) + kReportEntryBytes * plan.layout.packed.size();
  for (const auto& file : plan.source.files()) {
    estimate.weights_bytes_before += std::filesystem::file_size(file);
  }
}

// They are held until their block goes into the journal.
int64_t BytesOfExpertCodes(const Plan& plan, const Block& block) {
  int64_t bytes = 0;
  for (size_t s = CommonSteps(block); s < block.steps.size(); ++s) {
    for (const Linear& layer : block.steps[s].layers) {
      const SolverOptions* options = plan.OptionsOf(layer);
      bytes += options != nullptr ? plan.format->StorageOf({layer, *options}).bytes
                                  : plan.source.tensors().at(layer.WeightName()).bytes;
    }
  }
  return bytes;
}

// Tuning holds a whole block. A code that may move has a position, a gradient and its square too.
void AddTuningMemory(const Plan& plan, int64_t budget, Estimate& estimate) {
  const bool moves_codes = plan.recipe.tune_codes.value_or(false);
  int64_t largest = 0;
  for (const Block& block : plan.model.blocks) {
    int64_t numbers = 0;
    for (const auto& [name, shape] : block.tensors) numbers += c10::multiply_integers(shape);
    for (size_t s = 0; moves_codes && &block != &plan.model.blocks.back() && s < CommonSteps(block);
         ++s) {
      numbers += 3 * ChannelsOf(block.steps[s]) * block.steps[s].layers.front().inputs;
    }
    largest = std::max(largest, numbers);
  }
  estimate.client_bytes = std::max(estimate.client_bytes, kFloatBytes * largest) + budget;
  // Its streams, two saved copies of them, and the moved codes.
  const int64_t stream =
      kFloatBytes * plan.recipe.tune_samples * plan.TokensPerSample() * plan.model.width;
  estimate.disk_bytes += moves_codes ? 6 * stream + estimate.output_bytes : 3 * stream;
}

void AddMemory(const Plan& plan, int64_t budget, Estimate& estimate) {
  const int64_t width = plan.model.width;
  const int64_t batch_rows =
      std::min(Rows(plan), SamplesPerBatch(plan.TokensPerSample()) * plan.TokensPerSample());
  const int64_t bytes_per_width = kFloatBytes * Streams(plan) * Rows(plan);
  int64_t spilled = 0;
  for (size_t b = 0; b < plan.CalibratedBlocks(); ++b) {
    const Block& block = plan.model.blocks[b];
    int64_t loaded = 0;
    for (const auto& [name, shape] : block.tensors) loaded += c10::multiply_integers(shape);
    for (size_t s = CommonSteps(block); s < block.steps.size(); ++s) {
      loaded -= ChannelsOf(block.steps[s]) * block.steps[s].layers.front().inputs;
    }
    if (block.mixture) {
      // The stream, the shared expert's output, and the tables of RoutedTokens.
      const int64_t activations = 5 * bytes_per_width * width;
      spilled = std::max(spilled, activations - budget);
      const int64_t bytes = std::min(activations, budget) + kFloatBytes * loaded +
                            ExpertsInFlight(block) * BytesOfExpertInFlight(block) +
                            BytesOfExpertCodes(plan, block);
      estimate.client_bytes = std::max(estimate.client_bytes, bytes);
      estimate.client_bytes_while_solving = std::max(estimate.client_bytes_while_solving, bytes);
    }
    // A narrow tensor and its float32 copy are both there for a moment.
    if (block.steps.empty()) estimate.client_bytes = std::max(estimate.client_bytes, 6 * loaded);
    for (size_t s = 0; s < CommonSteps(block); ++s) {
      const Step& step = block.steps[s];
      const int64_t c = ChannelsOf(step);
      const int64_t n = step.layers.front().inputs;
      const int64_t activations = bytes_per_width * (width + n);
      spilled = std::max(spilled, activations - budget);
      const int64_t sums = plan.blocks[b][s] ? n * n + CrossSize(plan, step) : 0;
      const int64_t held = kFloatBytes * (loaded + sums);
      const int64_t batch = kFloatBytes * batch_rows * 2 * (c + n + width);
      const int64_t job = c * n * (1 + (step.layers.size() > 1 ? kFloatBytes : 0));
      // By the time the job is sent, the float stream has moved on to the next step's input.
      const int64_t next =
          s + 1 < CommonSteps(block) ? block.steps[s + 1].layers.front().inputs : 0;
      const int64_t waiting =
          activations + kFloatBytes * (Streams(plan) - 1) * Rows(plan) * (next - n);
      const int64_t gathering = std::min(activations, budget) + held + batch;
      const int64_t solving = std::min(waiting, budget) + held + job;
      estimate.client_bytes = std::max({estimate.client_bytes, gathering, solving});
      estimate.client_bytes_while_solving = std::max(estimate.client_bytes_while_solving, solving);
    }
  }
  if (plan.recipe.tune_epochs > 0) AddTuningMemory(plan, budget, estimate);
  // The journal holds the blocks until they are assembled, and for a moment two blocks' inputs.
  estimate.disk_bytes += estimate.output_bytes +
                         std::max(estimate.output_bytes, spilled + 2 * bytes_per_width * width);
}

}  // namespace

int64_t UploadBytes(const Plan& plan, const Step& step) {
  const int64_t n = step.layers.front().inputs;
  return kFloatBytes * (ChannelsOf(step) * n + n * n + CrossSize(plan, step));
}

double StepFlops(const Plan& plan, size_t block, size_t step) {
  return ClientFlops(plan, block, step) + ServerFlops(plan, block, step);
}

Estimate EstimateRun(const Plan& plan, int64_t memory_budget_bytes) {
  Estimate estimate;
  AddSizes(plan, estimate);
  AddMemory(plan, memory_budget_bytes, estimate);
  // The teacher runs once; an epoch is a forward pass, its recomputation and a backward pass.
  // Moving codes adds the student's pass, and in each epoch gradients for the weights too.
  const int epochs = plan.recipe.tune_epochs;
  const double tuning_passes = (epochs > 0 ? 1 + 3.5 * epochs : 0) +
                               (plan.recipe.tune_codes.value_or(false) ? 1 + 3.5 * epochs : 0);
  const size_t calibrated = plan.CalibratedBlocks();
  for (size_t b = 0; b < plan.blocks.size(); ++b) {
    const Block& block = plan.model.blocks[b];
    for (size_t s = 0; s < block.steps.size(); ++s) {
      estimate.tuning_flops += tuning_passes * plan.recipe.tune_samples * plan.TokensPerSample() *
                               ShareOfTokens(block, s) * ForwardFlops(plan, block, s);
      if (b >= calibrated) continue;
      estimate.client_flops += ClientFlops(plan, b, s);
      estimate.server_flops += ServerFlops(plan, b, s);
    }
  }
  return estimate;
}

}  // namespace beacon
