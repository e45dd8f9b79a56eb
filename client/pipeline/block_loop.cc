#include "client/pipeline/block_loop.h"

#include <ATen/ops/empty.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <future>
#include <utility>

#include "client/pipeline/device.h"
#include "client/pipeline/estimate.h"
#include "client/pipeline/recipe.h"
#include "client/ranks/ranks.h"
#include "client/store/saved_inputs.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

// The leader's samples, which all ranks read together.
class SharedSamples : public Samples {
 public:
  // `own` is null but on the leader.
  SharedSamples(Summary summary, const Model& model, const Samples* own, Ranks& ranks)
      : Samples(std::move(summary)), model_(model), own_(own), ranks_(ranks) {}

 private:
  absl::StatusOr<at::Tensor> Read(std::span<const int64_t> indices) const override {
    const int64_t count = std::ssize(indices);
    at::Tensor batch =
        tokens() > 0 ? at::empty({count, tokens()}, at::kLong)
                     : at::empty({count, 3, model_.image_height, model_.image_width}, at::kFloat);
    if (own_ != nullptr) {
      ASSIGN_OR_RETURN(const at::Tensor read, own_->Batch(indices));
      batch.copy_(read);
    }
    ranks_.Broadcast(batch, 0);
    return batch;
  }

  const Model& model_;
  const Samples* own_;
  Ranks& ranks_;
};

// The share of the whole calibration that is done at each point of each step.
class WorkMeter {
 public:
  explicit WorkMeter(const Plan& plan) : plan_(plan), before_(plan.CalibratedBlocks()) {
    for (size_t block = 0; block < before_.size(); ++block) {
      for (size_t step = 0; step < plan.blocks[block].size(); ++step) {
        before_[block].push_back(total_);
        total_ += StepFlops(plan, block, step);
      }
    }
  }
  double At(size_t block, size_t step, double fraction) const {
    return (before_[block][step] + fraction * StepFlops(plan_, block, step)) / total_;
  }

 private:
  const Plan& plan_;
  std::vector<std::vector<double>> before_;
  double total_ = 0;
};

class BlockLoop {
 public:
  // `journal` is null but on the leader.
  BlockLoop(const Plan& plan, const Samples& samples, const Client& client,
            const RunOptions& options, const fs::path& folder, Journal* journal,
            std::function<double()> seconds)
      : plan_(plan),
        options_(options),
        ranks_(options.ranks.get()),
        folder_(folder),
        journal_(journal),
        seconds_(std::move(seconds)),
        layers_done_(journal != nullptr ? std::ssize(journal->layers()) : 0),
        meter_(plan),
        calibration_(
            plan, samples, client,
            {.device = options.device,
             .memory_budget_bytes = options.memory_budget_bytes,
             .spill_folder = folder / absl::StrCat("spill-", ranks_ ? ranks_->rank() : 0),
             .progress = [this](size_t step, double part) { Show(meter_.At(block_, step, part)); },
             .stop = options.stop,
             .device_budget_bytes = DeviceBudget(options),
             .ranks = ranks_}) {}

  absl::Status Run(size_t first_block) {
    absl::Status status = RunFrom(first_block);
    status.Update(FinishWriting());
    if (status.ok()) Show(1);
    return status;
  }

 private:
  void Show(double fraction) const {
    if (!options_.on_progress) return;
    const std::string name = block_ < plan_.blocks.size() ? plan_.model.blocks[block_].name : "";
    options_.on_progress(
        {"quantizing", name, fraction, layers_done_, std::ssize(plan_.layout.packed)});
  }

  absl::Status RunFrom(size_t first_block) {
    const c10::NoGradGuard no_gradients;
    if (first_block == 0) {
      RETURN_IF_ERROR(calibration_.LoadSamples());
    } else if (first_block < plan_.CalibratedBlocks()) {
      RETURN_IF_ERROR(RestoreInputs(folder_, first_block, calibration_.rows(),
                                    [&](size_t slot, const at::Tensor& input) {
                                      const at::Tensor typed = input.to(plan_.recipe.forward_type);
                                      return calibration_.store().Put(slot, {typed});
                                    }));
    }
    // The blocks after the calibrated ones are only copied, which is the leader's work.
    const size_t end = journal_ != nullptr ? plan_.blocks.size() : plan_.CalibratedBlocks();
    for (block_ = first_block; block_ < end; ++block_) {
      ASSIGN_OR_RETURN(BlockResult result, calibration_.QuantizeBlock(block_));
      RETURN_IF_ERROR(FinishWriting());
      layers_done_ += std::ssize(result.layers);
      RETURN_IF_ERROR(Record(std::move(result)));
    }
    return absl::OkStatus();
  }

  absl::StatusOr<at::Tensor> InputOf(size_t slot) {
    ASSIGN_OR_RETURN(const Activations activations, calibration_.store().Get(slot));
    return activations.residual;
  }

  absl::Status Commit(size_t block, const BlockResult& result, double seconds) const {
    RETURN_IF_ERROR(journal_->Append(result, seconds));
    RemoveInputs(folder_, block);
    return absl::OkStatus();
  }

  // Where memory allows, the next block is calibrated while this one goes to disk.
  absl::Status Record(BlockResult result) {
    const bool has_next = block_ + 1 < plan_.CalibratedBlocks();
    const std::vector<ChannelRange> rows =
        has_next ? calibration_.rows() : std::vector<ChannelRange>();
    if (ranks_ != nullptr || !calibration_.store().HasRoomForACopy()) {
      RETURN_IF_ERROR(
          SaveInputs(folder_, block_ + 1, rows, [&](size_t slot) { return InputOf(slot); }));
      if (ranks_ != nullptr && has_next) ranks_->Wait();
      return journal_ != nullptr ? Commit(block_, result, seconds_()) : absl::OkStatus();
    }
    std::vector<at::Tensor> inputs(rows.size());
    for (size_t slot = 0; slot < rows.size(); ++slot) {
      ASSIGN_OR_RETURN(inputs[slot], InputOf(slot));
    }
    auto write = [this, rows, block = block_, seconds = seconds_(), inputs = std::move(inputs),
                  result = std::move(result)]() mutable {
      RETURN_IF_ERROR(SaveInputs(folder_, block + 1, rows,
                                 [&](size_t slot) { return std::move(inputs[slot]); }));
      return Commit(block, result, seconds);
    };
    writing_ = std::async(std::launch::async,
                          [write = std::move(write)]() mutable { return CatchExceptions(write); });
    return absl::OkStatus();
  }

  absl::Status FinishWriting() { return writing_.valid() ? writing_.get() : absl::OkStatus(); }

  const Plan& plan_;
  const RunOptions& options_;
  Ranks* const ranks_;
  const fs::path folder_;
  Journal* const journal_;
  const std::function<double()> seconds_;
  size_t block_ = 0;
  int64_t layers_done_;
  const WorkMeter meter_;
  Calibration calibration_;
  std::future<absl::Status> writing_;  // Last, so that it ends before what it uses.
};

// What two ranks must agree on. They are taken to read the same files.
Json TermsOf(const Plan& plan) {
  Json terms = ToJson(plan.recipe);
  terms.erase("forward_type");
  terms["config"] = plan.original->config();
  return terms;
}

}  // namespace

absl::Status QuantizeBlocks(const Plan& plan, const Samples& samples, const Client& client,
                            const RunOptions& options, Journal& journal,
                            const std::function<double()>& seconds) {
  const fs::path& folder = journal.folder();
  // An earlier attempt may have left some, in other batches.
  RemoveInputs(folder, journal.blocks() + 1);
  if (options.ranks == nullptr) {
    return BlockLoop(plan, samples, client, options, folder, &journal, seconds)
        .Run(journal.blocks());
  }
  Ranks& ranks = *options.ranks;
  if (samples.size() < ranks.count()) {
    return Invalid("--ranks is ", ranks.count(), ", but there are only ", samples.size(),
                   " samples to share; use fewer ranks");
  }
  const Json orders = {{"terms", TermsOf(plan)},    {"choices", ToJson(plan.recipe.choices)},
                       {"folder", folder.string()}, {"first_block", journal.blocks()},
                       {"samples", samples.size()}, {"tokens", samples.tokens()}};
  // Not as text, since a path may hold any bytes.
  const std::vector<uint8_t> bytes = Json::to_cbor(orders);
  ranks.FromLeader({bytes.begin(), bytes.end()});
  const SharedSamples shared({.size = samples.size(), .tokens = samples.tokens()}, plan.model,
                             &samples, ranks);
  return BlockLoop(plan, shared, client, options, folder, &journal, seconds).Run(journal.blocks());
}

absl::Status CheckSharable(const Plan& plan) {
  if (std::ranges::none_of(plan.model.blocks,
                           [](const Block& block) { return block.mixture != nullptr; })) {
    return absl::OkStatus();
  }
  return Invalid("ranks cannot share a mixture of experts; leave out --ranks, and give --server ",
                 "several replicas, over which the experts' jobs spread");
}

absl::Status FollowLeader(const Plan& plan, const Client& client, const RunOptions& options) {
  return CatchExceptions([&]() -> absl::Status {
    Ranks& ranks = *options.ranks;
    const Json orders = Json::from_cbor(ranks.FromLeader(""));
    Recipe recipe = RecipeOfRevision(plan.recipe, orders.at("terms").at("revision"));
    recipe.choices = ChoicesFromJson(orders.at("choices"));
    ASSIGN_OR_RETURN(const Plan agreed, PlanFor(*plan.original, std::move(recipe)));
    if (TermsOf(agreed) != orders.at("terms")) {
      return Invalid(
          "this rank has another model or other options than rank 0; give all one command");
    }
    const fs::path folder = orders.at("folder").get<std::string>();
    if (!fs::is_directory(folder)) {
      return Invalid("this rank does not see ", folder.string(),
                     "; all ranks need the output on one shared volume, at the same path");
    }
    const SharedSamples shared({.size = orders.at("samples"), .tokens = orders.at("tokens")},
                               agreed.model, nullptr, ranks);
    return BlockLoop(agreed, shared, client, options, folder, nullptr, {})
        .Run(orders.at("first_block"));
  });
}

}  // namespace beacon
