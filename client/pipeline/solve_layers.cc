#include "client/pipeline/solve_layers.h"

#include <ATen/ops/cat.h>
#include <absl/time/clock.h>

#include <algorithm>
#include <future>
#include <mutex>

#include "client/checkpoint/codes.h"
#include "client/ranks/ranks.h"
#include "common/channels.h"
#include "common/method.h"
#include "common/status.h"

namespace beacon {
namespace {

// A vocabulary goes in several jobs, so that it asks no more of a server than a block's layers do.
constexpr int64_t kWeightsOfALargeJob = int64_t{1} << 27;

// Consecutive layers that travel together.
struct Bundle {
  SolverOptions options;
  std::vector<size_t> members;
  ChannelRange channels;  // Among those of all the layers.
};

bool HaveOneGrid(const SolverOptions& a, const SolverOptions& b) {
  return std::tie(a.grid, a.levels, a.group_size, a.centred_zero_point, a.scale_type) ==
         std::tie(b.grid, b.levels, b.group_size, b.centred_zero_point, b.scale_type);
}

std::vector<Bundle> BundleLayers(const Plan& plan, const std::vector<Linear>& layers) {
  std::vector<Bundle> bundles;
  int64_t first = 0;
  for (size_t i = 0; i < layers.size(); first += layers[i++].channels) {
    const SolverOptions* options = plan.OptionsOf(layers[i]);
    if (options == nullptr) continue;
    if (bundles.empty() || bundles.back().channels.end != first ||
        !HaveOneGrid(bundles.back().options, *options)) {
      bundles.push_back({*options, {}, {first, first}});
    }
    bundles.back().members.push_back(i);
    bundles.back().channels.end += layers[i].channels;
  }
  return bundles;
}

at::Tensor Rows(const at::Tensor& of_channels, ChannelRange range) {
  return of_channels.defined() ? of_channels.slice(0, range.begin, range.end) : of_channels;
}

LayerJob PartOf(LayerJob job, ChannelRange range) {
  for (at::Tensor* tensor : {&job.weight, &job.weighted_cross, &job.output_norms}) {
    *tensor = Rows(*tensor, range);
  }
  return job;
}

absl::StatusOr<LayerResult> Solve(const Client& client, const LayerJob& job, const Linear& first,
                                  const CallOptions& call) {
  const int64_t channels = job.weight.size(0);
  const int64_t at_once = std::max<int64_t>(kWeightsOfALargeJob / first.inputs, 1);
  if ((first.role != Role::kHead && first.role != Role::kEmbedding) || channels <= at_once)
    return client.QuantizeLayer(job, call);
  std::vector<QuantizedWeight> weights;
  std::vector<at::Tensor> errors;
  std::vector<at::Tensor> rtn_errors;
  LayerResult part;
  for (int64_t begin = 0; begin < channels; begin += at_once) {
    CallOptions part_call = call;
    part_call.progress = [&](int64_t done, int64_t) {
      if (call.progress) call.progress(begin + done, channels);
    };
    ASSIGN_OR_RETURN(part, client.QuantizeLayer(PartOf(job, {begin, begin + at_once}), part_call));
    weights.push_back(part.channels.weight);
    errors.push_back(part.channels.errors);
    rtn_errors.push_back(part.channels.rtn_errors);
  }
  return LayerResult{{QuantizedWeight::Concatenate(weights), at::cat(errors), at::cat(rtn_errors)},
                     part.notes};
}

absl::StatusOr<LayerResult> SolveTogether(Ranks& ranks, const Client& client, const LayerJob& job,
                                          const Linear& first, const CallOptions& call) {
  const int64_t channels = job.weight.size(0);
  if (channels < ranks.count()) return Solve(client, job, first, call);
  ASSIGN_OR_RETURN(const LayerResult own,
                   Solve(client, PartOf(job, ranks.ShareOf(channels, ranks.rank())), first, call));
  LayerResult all{
      {QuantizedWeight::Empty(channels, first.inputs, job.options),
       own.channels.errors.new_empty({channels}), own.channels.errors.new_empty({channels})},
      own.notes};
  const auto exchange = [&](const at::Tensor& whole, const at::Tensor& part) {
    for (int rank = 0; whole.defined() && rank < ranks.count(); ++rank) {
      const at::Tensor rows = Rows(whole, ranks.ShareOf(channels, rank));
      if (rank == ranks.rank()) rows.copy_(part);
      ranks.Broadcast(rows, rank);
    }
  };
  for (const auto member : QuantizedWeight::kTensors) {
    exchange(all.channels.weight.*member, own.channels.weight.*member);
  }
  exchange(all.channels.errors, own.channels.errors);
  exchange(all.channels.rtn_errors, own.channels.rtn_errors);
  return all;
}

absl::StatusOr<SolvedLayer> Store(const Plan& plan, const PackedLayer& packed,
                                  const ChannelResults& results, const LayerNotes& notes) {
  const auto& [layer, options] = packed;
  const Storage storage = plan.format->StorageOf(packed);
  SolvedLayer solved{.weight = results.weight};
  ASSIGN_OR_RETURN(solved.tensors, EncodeCodes(layer.name, results.weight, options));
  solved.report = {.name = layer.name,
                   .channels = layer.channels,
                   .inputs = layer.inputs,
                   .bits = std::stod(BitsName(options.levels)),
                   .group_size = options.group_size,
                   .type = storage.type,
                   .bits_per_weight = 8.0 * storage.bytes / (layer.channels * layer.inputs),
                   .error = results.errors.mean(at::kDouble).item<double>(),
                   .rtn_error = results.rtn_errors.mean(at::kDouble).item<double>(),
                   .dead_inputs = notes.dead_inputs,
                   .damping = notes.damping,
                   .warnings = notes.warnings};
  if (plan.recipe.choices.contains(layer.name)) {
    solved.report.sensitivity = plan.recipe.choices.at(layer.name).sensitivity;
  }
  if (!storage.warning.empty()) solved.report.warnings.push_back(storage.warning);
  return solved;
}

absl::StatusOr<std::vector<SolvedLayer>> SolveBundle(const Plan& plan, const Client& client,
                                                     const std::vector<Linear>& layers,
                                                     const Bundle& bundle, const Weights& weights,
                                                     const InputSums& sums, const CallOptions& call,
                                                     Ranks* ranks) {
  LayerJob job = PartOf(sums.job, bundle.channels);
  job.options = bundle.options;
  if (sums.rows > 0 && DampingFollowsData(plan.recipe)) {
    job.options.damping = DampingFor(layers.front().inputs, sums.rows);
  }
  std::vector<at::Tensor> parts;
  for (const size_t i : bundle.members) {
    absl::StrAppend(&job.name, parts.empty() ? "" : "+", layers[i].name);
    parts.push_back(weights.at(layers[i].WeightName()).cpu());
  }
  job.weight = parts.size() == 1 ? parts.front() : at::cat(parts);

  const absl::Time sent = absl::Now();
  const Linear& leading = layers[bundle.members[0]];
  ASSIGN_OR_RETURN(const LayerResult answer, ranks != nullptr
                                                 ? SolveTogether(*ranks, client, job, leading, call)
                                                 : Solve(client, job, leading, call));
  const double seconds = absl::ToDoubleSeconds(absl::Now() - sent);
  std::vector<SolvedLayer> solved;
  int64_t first = 0;
  for (const size_t i : bundle.members) {
    const ChannelResults own = NarrowResults(answer.channels, first, layers[i].channels);
    ASSIGN_OR_RETURN(solved.emplace_back(),
                     Store(plan, {layers[i], bundle.options}, own, answer.notes));
    solved.back().index = i;
    solved.back().report.solve_seconds = seconds * layers[i].channels / bundle.channels.size();
    first += layers[i].channels;
  }
  return solved;
}

}  // namespace

bool DampingFollowsData(const Recipe& recipe) {
  return recipe.revision > 1 && !recipe.solver.damping &&
         TraitsOf(recipe.solver.method).serves_model;
}

double DampingFor(int64_t inputs, int64_t rows) {
  constexpr double kPerInputPerRow = 4;
  return std::min(TraitsOf(Method::kBeaconPlus).damping + kPerInputPerRow * inputs / rows, 1.0);
}

absl::StatusOr<std::vector<SolvedLayer>> SolveLayers(const Plan& plan, const Client& client,
                                                     const std::vector<Linear>& layers,
                                                     const Weights& weights, const InputSums& sums,
                                                     const CallOptions& call, Ranks* ranks) {
  const std::vector<Bundle> bundles = BundleLayers(plan, layers);
  int64_t channels = 0;
  for (const Bundle& bundle : bundles) channels += bundle.channels.size();
  std::mutex mutex;
  int64_t all_done = 0;
  const auto solve = [&](const Bundle& bundle) {
    CallOptions own = call;
    own.progress = [&, before = int64_t{0}](int64_t done, int64_t) mutable {
      const std::scoped_lock lock(mutex);
      all_done += done - std::exchange(before, done);
      if (call.progress) call.progress(all_done, channels);
    };
    return CatchExceptions(
        [&] { return SolveBundle(plan, client, layers, bundle, weights, sums, own, ranks); });
  };
  std::vector<std::future<absl::StatusOr<std::vector<SolvedLayer>>>> pending;
  pending.reserve(bundles.size());
  for (const Bundle& bundle : bundles) {
    // Ranks must exchange their results in one order.
    const bool waits = pending.empty() || ranks != nullptr;
    pending.push_back(
        std::async(waits ? std::launch::deferred : std::launch::async, solve, bundle));
  }
  std::vector<SolvedLayer> solved;
  for (auto& answer : pending) {
    ASSIGN_OR_RETURN(std::vector<SolvedLayer> part, answer.get());
    std::ranges::move(part, std::back_inserter(solved));
  }
  return solved;
}

absl::StatusOr<SolvedLayer> SolveTable(const Plan& plan, const Client& client, const Linear& table,
                                       const CallOptions& call, Ranks* ranks) {
  ASSIGN_OR_RETURN(const at::Tensor rows, plan.source.Read(table.WeightName()));
  ASSIGN_OR_RETURN(
      std::vector<SolvedLayer> solved,
      SolveLayers(plan, client, {table}, {{table.WeightName(), rows}}, {}, call, ranks));
  solved.at(0).report.seconds = solved[0].report.solve_seconds;
  return std::move(solved[0]);
}

}  // namespace beacon
