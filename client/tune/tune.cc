#include "client/tune/tune.h"

#include <absl/time/clock.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <span>
#include <vector>

#include "client/checkpoint/codes.h"
#include "client/evaluate/forward.h"
#include "client/tune/adam.h"
#include "client/tune/backward.h"
#include "client/tune/journal.h"
#include "client/tune/parameters.h"
#include "client/tune/targets.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kKeptTokens = 128;
constexpr int64_t kKeptLabels = 1024;

class Tuning {
 public:
  Tuning(const Network& teacher, const Network& student, const Checkpoint& codes,
         const Samples& samples, const TuneOptions& options, TuningJournal& journal)
      : teacher_(teacher),
        student_(student),
        codes_(codes),
        samples_(samples),
        options_(options),
        journal_(journal),
        schedule_(samples.size(), options.only_trained, tokens_, student.model.modality,
                  options.epochs),
        meter_(options.progress, options.stop_token, TotalWork()) {}

  absl::StatusOr<TuneResult> Run() {
    ActivationStore targets(samples_.size(), options_.memory_budget_bytes / 4,
                            options_.folder / "targets");
    RETURN_IF_ERROR(PassBlocks(targets));
    ASSIGN_OR_RETURN(TuneResult result, JudgeCodes());
    const Checkpoint start = result.moved.value_or(codes_);
    ASSIGN_OR_RETURN(const TensorMap tensors, Train(start, targets));
    RETURN_IF_ERROR(JudgeTensors(start, tensors, result));
    return result;
  }

 private:
  bool IsText() const { return student_.model.modality == Modality::kText; }
  Checkpoint Expand(const Checkpoint& codes) const {
    return ExpandCodes(codes, teacher_.checkpoint);
  }
  int64_t TrainedPasses() const { return std::ssize(schedule_.trained) * options_.epochs; }

  int64_t WorkOf(size_t block) const {
    if (!options_.moves_codes) return samples_.size();
    return 2 * samples_.size() + (block > 0 ? 3 * TrainedPasses() : 0);
  }

  int64_t TotalWork() const {
    int64_t work = std::ssize(schedule_.trained);
    for (size_t block = 0; block < head_; ++block) work += WorkOf(block);
    const int64_t judged = options_.moves_codes ? 5 : 4;
    return work + (head_ + 1) * (2 * TrainedPasses() + judged * std::ssize(schedule_.held_out));
  }

  // The float model runs once, and each block's codes train against it as it passes.
  absl::Status PassBlocks(ActivationStore& targets) {
    Streams streams({samples_.size(), tokens_, options_.moves_codes,
                     options_.memory_budget_bytes / 4 * 3, options_.folder / "streams",
                     options_.device});
    for (size_t block = 0; block < journal_.blocks(); ++block)
      RETURN_IF_ERROR(meter_.Advance(WorkOf(block)));
    if (journal_.blocks() > 0) RETURN_IF_ERROR(streams.Restore(options_.folder, journal_.blocks()));
    const CodeTraining training{
        student_, codes_, streams, schedule_, options_.class_token_weight, options_.device};
    for (size_t block = journal_.blocks(); block < head_; ++block) {
      RETURN_IF_ERROR(streams.Advance(Streams::kFloat, teacher_, block, samples_, meter_));
      MovedCodes moved;
      if (options_.moves_codes) {
        if (block > 0) {
          ASSIGN_OR_RETURN(moved, MoveCodes(training, block, meter_));
        }
        const Checkpoint current = Expand(codes_.WithValues(moved.tensors));
        RETURN_IF_ERROR(streams.Advance(Streams::kQuantized, {student_.model, current}, block,
                                        samples_, meter_));
      }
      RETURN_IF_ERROR(journal_.Append(moved, streams));
    }
    return Teach(streams, targets);
  }

  absl::Status Teach(const Streams& streams, ActivationStore& targets) {
    const c10::NoGradGuard no_gradients;
    const Block& head = teacher_.model.blocks.back();
    ASSIGN_OR_RETURN(const Weights weights,
                     LoadWeights(teacher_.checkpoint, head, options_.device));
    const int64_t kept = std::min(IsText() ? kKeptTokens : kKeptLabels, teacher_.model.classes);
    for (const int64_t& sample : schedule_.trained) {
      ASSIGN_OR_RETURN(const at::Tensor hidden, streams.Batch(Streams::kFloat, {&sample, 1}));
      std::vector<Targets> parts;
      for (const at::Tensor& piece : HeadPieces(teacher_.model, hidden)) {
        parts.push_back(
            Targets::Of(RunBlock(head, weights, piece).flatten(0, 1).log_softmax(1), kept));
      }
      const Targets whole = Targets::Concatenate(parts);
      RETURN_IF_ERROR(targets.Put(sample, {whole.classes, whole.probabilities}));
      RETURN_IF_ERROR(meter_.Advance(1));
    }
    return absl::OkStatus();
  }

  absl::StatusOr<TensorMap> Train(const Checkpoint& codes, const ActivationStore& targets) {
    Adam optimizer(std::ssize(schedule_.batches));
    ASSIGN_OR_RETURN(const Parameters parameters,
                     Parameters::Load({student_.model, codes}, options_.scales_and_biases,
                                      options_.device, optimizer));
    ASSIGN_OR_RETURN(const TensorMap saved, journal_.ReadTraining());
    if (!saved.empty()) optimizer.Restore(saved);
    const Checkpoint expanded = Expand(codes);
    Backpropagation backpropagation(
        {student_.model, expanded}, parameters,
        {options_.device, schedule_.batch_size * tokens_, options_.memory_budget_bytes / 4 * 3});

    absl::Time last_saved = absl::Now();
    for (int64_t step = 0; step < std::ssize(schedule_.batches); ++step) {
      const std::vector<int64_t>& batch = schedule_.batches[step];
      if (step < optimizer.taken()) {
        RETURN_IF_ERROR(meter_.Advance(2 * (head_ + 1) * batch.size()));
        continue;
      }
      std::vector<Targets> parts;
      for (const int64_t sample : batch) {
        ASSIGN_OR_RETURN(const Activations kept, targets.Get(sample));
        parts.push_back({kept.residual, kept.input});
      }
      ASSIGN_OR_RETURN(const at::Tensor inputs, samples_.Batch(batch));
      RETURN_IF_ERROR(backpropagation.Run(inputs, Targets::Concatenate(parts), meter_));
      optimizer.Step();
      if (absl::Now() - last_saved < options_.save_interval) continue;
      RETURN_IF_ERROR(journal_.SaveTraining(optimizer.State()));
      last_saved = absl::Now();
    }
    return parameters.Stored();
  }

  // Of each of these models, with its weights decoded.
  absl::StatusOr<std::vector<double>> HeldOutKls(const std::vector<Checkpoint>& models) {
    std::vector<Network> networks = {teacher_};
    for (const Checkpoint& model : models) networks.push_back({student_.model, model});
    std::vector<double> kls(models.size());
    const int64_t rows = std::ssize(schedule_.held_out) * RowsPerSample(samples_);
    const auto visit = [&](int64_t /*row*/, const std::vector<at::Tensor>& pieces) {
      for (size_t i = 0; i < kls.size(); ++i) kls[i] += SumOfKl(pieces[0], pieces[i + 1]) / rows;
    };
    RETURN_IF_ERROR(RunNetworks(networks, samples_, schedule_.held_out,
                                {options_.device, options_.memory_budget_bytes / 4}, meter_,
                                visit));
    return kls;
  }

  // Codes that lower every block's error can still raise the model's KL. That is judged before the
  // second stage, which would otherwise spend its steps on undoing them.
  absl::StatusOr<TuneResult> JudgeCodes() {
    ASSIGN_OR_RETURN(const Checkpoint moved, journal_.WithAllCodes(codes_));
    std::vector<Checkpoint> models = {student_.checkpoint};
    if (options_.moves_codes) models.push_back(Expand(moved));
    ASSIGN_OR_RETURN(const std::vector<double> kls, HeldOutKls(models));
    TuneResult result{.trained_samples = std::ssize(schedule_.trained),
                      .held_out_samples = std::ssize(schedule_.held_out),
                      .kl_before = kls.front(),
                      .kl_after = kls.front(),
                      .earlier_seconds = journal_.earlier_seconds()};
    if (kls.back() < kls.front()) {
      result.moved = moved;
      result.moved_share = journal_.moved_share();
      result.kl_after = kls.back();
    }
    return result;
  }

  absl::Status JudgeTensors(const Checkpoint& start, const TensorMap& tensors, TuneResult& result) {
    // Training that diverged is no reason to lose the untuned model.
    const bool is_finite = std::ranges::all_of(tensors, [](const TensorMap::value_type& entry) {
      return entry.second.isfinite().all().item<bool>();
    });
    ASSIGN_OR_RETURN(const std::vector<double> kls,
                     HeldOutKls({Expand(start.WithValues(is_finite ? tensors : TensorMap()))}));
    const bool is_better = is_finite && kls.front() < result.kl_after;
    if (is_better) result.tensors = tensors;
    // If nothing is kept, the report says what was turned down.
    if (is_better || !result.moved) result.kl_after = kls.front();
    return absl::OkStatus();
  }

  Network teacher_;
  Network student_;  // With the solver's weights decoded.
  const Checkpoint& codes_;
  const Samples& samples_;
  const TuneOptions& options_;
  TuningJournal& journal_;
  const size_t head_ = student_.model.blocks.size() - 1;
  const int64_t tokens_ = IsText() ? samples_.tokens() : student_.model.max_tokens;
  const TuneSchedule schedule_;
  Meter meter_;
};

}  // namespace

absl::StatusOr<TuneResult> Tune(const Model& model, const Checkpoint& original,
                                const Checkpoint& quantized, const Samples& samples,
                                const TuneOptions& options) {
  if (options.epochs < 1) return Invalid("tuning needs at least one epoch, not ", options.epochs);
  if (samples.size() < kMinTuneSamples) {
    return Invalid("tuning needs at least ", kMinTuneSamples, " samples, since one is held out; ",
                   "give more data, or leave out --tune-epochs");
  }
  return CatchExceptions([&]() -> absl::StatusOr<TuneResult> {
    RETURN_IF_ERROR(CheckSamples(model, samples));
    const Checkpoint expanded = ExpandCodes(quantized, original);
    // Described anew, because a head that was tied may now be a packed layer of its own.
    ASSIGN_OR_RETURN(const Model student, DescribeModel(expanded));
    ASSIGN_OR_RETURN(TuningJournal journal, TuningJournal::Open(options.folder));
    return Tuning({model, original}, {student, expanded}, quantized, samples, options, journal)
        .Run();
  });
}

}  // namespace beacon
