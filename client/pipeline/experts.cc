#include "client/pipeline/experts.h"

#include <ATen/TensorOperators.h>
#include <absl/cleanup/cleanup.h>
#include <absl/time/clock.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <cmath>
#include <deque>
#include <future>
#include <mutex>
#include <set>
#include <utility>

#include "client/pipeline/products.h"
#include "client/pipeline/routed_tokens.h"
#include "client/pipeline/solve_layers.h"
#include "client/pipeline/statistics.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kBytesInFlight = int64_t{1} << 30;
constexpr int64_t kMostInFlight = 16;

struct Expert {
  int64_t number = 0;
  Weights exact;
  Weights quantized;  // Float where a layer is not solved, or not yet.
  BlockResult result;
};

// Experts take turns to compute, each on all threads, while the others' jobs are with the servers.
class ExpertRun {
 public:
  ExpertRun(const Plan& plan, const Client& client, size_t block, RoutedTokens& tokens,
            const Calibration::Options& options)
      : plan_(plan), client_(client), index_(block), tokens_(tokens), options_(options) {}

  absl::Status Execute(BlockResult& result);

 private:
  size_t StepOf(int64_t expert, int half) const {
    return block_.mixture->first_step + 2 * expert + half;
  }
  absl::Status Gather(const Expert& expert, int half, InputSums& sums);
  absl::Status Solve(Expert& expert, int half);
  absl::StatusOr<Expert> Quantize(int64_t number);

  const Plan& plan_;
  const Client& client_;
  const size_t index_;
  const Block& block_ = plan_.model.blocks[index_];
  RoutedTokens& tokens_;
  const Calibration::Options& options_;
  std::mutex turn_;  // Guards `tokens_` too.
  std::stop_source stop_;
};

absl::Status ExpertRun::Gather(const Expert& expert, int half, InputSums& sums) {
  const std::scoped_lock lock(turn_);
  const Step& first = block_.steps[StepOf(expert.number, 0)];
  const Step& step = block_.steps[StepOf(expert.number, half)];
  const bool corrects_residual = half == 1 && tokens_.has_errors();
  Statistics statistics(plan_.model, step, expert.exact, plan_.recipe.solver.method,
                        corrects_residual ? Statistics::Aim::kResidual : Statistics::Aim::kOutputs,
                        plan_.recipe.integer_products);
  const LayerFunction apply = LayersFor(plan_.recipe.integer_products);
  const std::vector<CalibrationTokens> batches = tokens_.ForCalibration(expert.number);
  for (const CalibrationTokens& batch : batches) {
    if (stop_.stop_requested()) return absl::CancelledError("stopped");
    const auto input_of = [&](RoutedTokens::Stream stream, const Weights& weights) {
      const at::Tensor rows = tokens_.Rows(stream, batch.tokens);
      return half == 0 ? rows : first.finish(weights, {}, apply(first, weights, rows)).input;
    };
    const at::Tensor gates = batch.weights.to(options_.device);
    const at::Tensor input = input_of(RoutedTokens::kQuantized, expert.quantized) * gates;
    if (!plan_.NeedsFloatStream()) {
      statistics.Add(input);
      continue;
    }
    const at::Tensor exact = input_of(RoutedTokens::kFloat, expert.exact);
    std::vector<at::Tensor> outputs = apply(step, expert.exact, exact);
    if (corrects_residual) {
      outputs[0] = outputs[0] + tokens_.Errors(batch.tokens) * batch.shares.to(options_.device);
    }
    for (at::Tensor& output : outputs) output = output * gates;
    statistics.Add(input, exact * gates, outputs);
  }
  if (!batches.empty()) statistics.Finish(sums.job);
  sums.rows = statistics.rows();
  return absl::OkStatus();
}

absl::Status ExpertRun::Solve(Expert& expert, int half) {
  if (!plan_.blocks[index_][StepOf(expert.number, half)]) return absl::OkStatus();
  const Step& step = block_.steps[StepOf(expert.number, half)];
  InputSums sums;
  RETURN_IF_ERROR(Gather(expert, half, sums));
  ASSIGN_OR_RETURN(
      std::vector<SolvedLayer> answers,
      SolveLayers(plan_, client_, step.layers, expert.exact, sums, {.stop = stop_.get_token()}));
  for (SolvedLayer& solved : answers) {
    at::Tensor& weight = expert.quantized.at(step.layers[solved.index].WeightName());
    weight = solved.weight.Decode().to(weight.options());
    expert.result.tensors.merge(solved.tensors);
    expert.result.layers.push_back(std::move(solved.report));
  }
  return absl::OkStatus();
}

absl::StatusOr<Expert> ExpertRun::Quantize(int64_t number) {
  const c10::NoGradGuard no_gradients;
  Expert expert{number};
  ASSIGN_OR_RETURN(expert.exact, LoadExpert(plan_.source, block_, number,
                                            {options_.device, plan_.recipe.forward_type}));
  for (const auto& [name, tensor] : expert.exact) {
    if (std::isfinite(tensor.sum().item<float>())) continue;
    return Invalid(name, " holds a NaN or an infinity; check the model");
  }
  expert.quantized = expert.exact;
  for (const int half : {0, 1}) RETURN_IF_ERROR(Solve(expert, half));
  return expert;
}

// The experts' outputs are summed in their order, whichever is solved first.
absl::Status ExpertRun::Execute(BlockResult& result) {
  const std::stop_callback pass_on(options_.stop, [this] { stop_.request_stop(); });
  std::deque<std::future<absl::StatusOr<Expert>>> pending;
  const absl::Cleanup stop_the_rest = [this] { stop_.request_stop(); };
  const int64_t experts = block_.mixture->experts;
  const bool is_last = index_ + 1 == plan_.CalibratedBlocks();
  absl::Time before = absl::Now();
  for (int64_t e = 0, next = 0; e < experts; ++e) {
    for (; next < std::min(experts, e + ExpertsInFlight(block_)); ++next) {
      pending.push_back(std::async(std::launch::async, [this, next] {
        return CatchExceptions([&] { return Quantize(next); });
      }));
    }
    ASSIGN_OR_RETURN(Expert expert, pending.front().get());
    pending.pop_front();
    const std::scoped_lock lock(turn_);
    if (!is_last) {
      tokens_.AddOutputs(RoutedTokens::kQuantized, e, expert.quantized);
      tokens_.AddOutputs(RoutedTokens::kFloat, e, expert.exact);
    }
    const absl::Time now = absl::Now();
    const double seconds = absl::ToDoubleSeconds(now - std::exchange(before, now));
    for (LayerReport& layer : expert.result.layers) {
      layer.tokens = tokens_.TokensOf(e);
      layer.seconds = seconds / expert.result.layers.size();
      layer.solve_seconds = std::min(layer.solve_seconds, layer.seconds);
      result.layers.push_back(std::move(layer));
    }
    result.tensors.merge(expert.result.tensors);
    options_.progress(StepOf(e, 1), 1);
  }
  return is_last ? absl::OkStatus() : tokens_.Join();
}

std::string SettingOf(const Plan& plan, const Linear& layer) {
  const SolverOptions* options = plan.OptionsOf(layer);
  if (options == nullptr) return "float";
  return absl::StrCat(
      plan.format->StorageOf({layer, *options}).type,
      options->group_size > 0 ? absl::StrCat(" in groups of ", options->group_size) : "");
}

}  // namespace

int64_t BytesOfExpertInFlight(const Block& block) {
  int64_t weights = 0;
  int64_t sums = 0;
  for (const size_t half : {0, 1}) {
    const Step& step = block.steps[block.mixture->first_step + half];
    const int64_t inputs = step.layers.front().inputs;
    weights += ChannelsOf(step) * inputs;
    sums = std::max(sums, inputs * (inputs + std::min(inputs, ChannelsOf(step))));
  }
  // The float weights, the decoded ones, and the job's copy.
  return (3 * weights + sums) * static_cast<int64_t>(sizeof(float));
}

int64_t ExpertsInFlight(const Block& block) {
  return std::min(
      block.mixture->experts,
      std::clamp<int64_t>(kBytesInFlight / BytesOfExpertInFlight(block), 2, kMostInFlight));
}

absl::Status QuantizeExperts(const Plan& plan, const Client& client, size_t block,
                             const Weights& weights, const Calibration::Options& options,
                             ActivationStore& store, BlockResult& result) {
  RoutedTokens tokens(plan, plan.model.blocks[block], weights, store, options);
  RETURN_IF_ERROR(tokens.Route());
  return ExpertRun(plan, client, block, tokens, options).Execute(result);
}

absl::Status CheckExpertSettings(Plan& plan) {
  const bool is_compressed_tensors = plan.recipe.format == "compressed-tensors";
  std::set<std::string> settings;
  for (const Block& block : plan.model.blocks) {
    const size_t first = CommonSteps(block);
    for (size_t s = first; s < block.steps.size(); ++s) {
      for (size_t i = 0; i < block.steps[s].layers.size(); ++i) {
        const Linear& layer = block.steps[s].layers[i];
        const Linear& model = is_compressed_tensors
                                  ? block.steps[first].layers[0]
                                  : block.steps[first + (s - first) % 2].layers[i];
        const std::string setting = SettingOf(plan, layer);
        settings.insert(setting);
        if (setting == SettingOf(plan, model)) continue;
        return Invalid(model.name, " would be ", SettingOf(plan, model), " and ", layer.name, " ",
                       setting, ", but runtimes stack a block's experts; give them one setting, ",
                       "with a pattern such as 'layers.", layer.block, ".*experts'");
      }
    }
  }
  if (is_compressed_tensors && settings.size() > 1) {
    plan.notes.emplace_back(
        "the blocks' experts have different settings, which vLLM takes; for "
        "transformers, run beacon dequantize on the output first");
  }
  return absl::OkStatus();
}

}  // namespace beacon
