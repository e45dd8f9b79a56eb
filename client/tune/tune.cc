#include "client/tune/tune.h"

#include <algorithm>
#include <numeric>
#include <random>
#include <span>
#include <vector>

#include "client/checkpoint/codes.h"
#include "client/evaluate/forward.h"
#include "client/tune/adam.h"
#include "client/tune/backward.h"
#include "client/tune/parameters.h"
#include "client/tune/targets.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kSamplesPerHeldOut = 16;
constexpr int64_t kMaxHeldOut = 32;
constexpr int64_t kBatchSamples = 5;
constexpr int64_t kBatchTextTokens = 512;
constexpr int64_t kKeptTokens = 128;
constexpr int64_t kKeptLabels = 1024;

struct Split {
  std::vector<int64_t> trained;
  std::vector<int64_t> held_out;
};

// Held-out samples are spread evenly, since a folder of images may be sorted by class.
Split SplitSamples(int64_t count) {
  const int64_t held = std::clamp<int64_t>(count / kSamplesPerHeldOut, 1, kMaxHeldOut);
  Split split;
  for (int64_t i = 0; i < count; ++i) {
    const bool is_held = (i + 1) * held / count > i * held / count;
    (is_held ? split.held_out : split.trained).push_back(i);
  }
  return split;
}

class Tuning {
 public:
  Tuning(const Network& teacher, const Network& student, const Checkpoint& codes,
         const Samples& samples, const TuneOptions& options)
      : teacher_(teacher),
        student_(student),
        codes_(codes),
        samples_(samples),
        options_(options),
        forward_{options.device, options.memory_budget_bytes / 4},
        split_(SplitSamples(samples.size())),
        meter_(options.progress, options.stop_token,
               student.model.blocks.size() *
                   (split_.trained.size() * (1 + 2 * int64_t{options.epochs}) +
                    3 * split_.held_out.size())) {}

  absl::StatusOr<TuneResult> Run() {
    ASSIGN_OR_RETURN(const Targets targets, Teach());
    ASSIGN_OR_RETURN(const TensorMap tensors, Train(targets));
    return Judge(tensors);
  }

 private:
  bool IsText() const { return student_.model.modality == Modality::kText; }

  absl::StatusOr<Targets> Teach() {
    Targets targets(split_.trained.size() * RowsPerSample(samples_),
                    std::min(IsText() ? kKeptTokens : kKeptLabels, teacher_.model.classes));
    RETURN_IF_ERROR(
        RunNetworks({&teacher_, 1}, samples_, split_.trained, forward_, meter_,
                    [&](int64_t row, const auto& pieces) { targets.Store(row, pieces[0]); }));
    return targets;
  }

  absl::StatusOr<TensorMap> Train(const Targets& targets) {
    const int64_t count = std::ssize(split_.trained);
    const int64_t tokens = IsText() ? samples_.tokens() : student_.model.max_tokens;
    const int64_t batch_size =
        IsText() ? std::clamp<int64_t>(kBatchTextTokens / tokens, 1, kBatchSamples) : kBatchSamples;
    const int64_t batches = (count + batch_size - 1) / batch_size;
    Adam optimizer(batches * options_.epochs);
    ASSIGN_OR_RETURN(const Parameters parameters,
                     Parameters::Load({student_.model, codes_}, options_.scales_and_biases,
                                      options_.device, optimizer));
    Backpropagation backpropagation(
        student_, parameters,
        {options_.device, batch_size * tokens, options_.memory_budget_bytes - targets.bytes()});

    std::vector<int64_t> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::mt19937_64 random(0);
    for (int epoch = 0; epoch < options_.epochs; ++epoch) {
      std::ranges::shuffle(order, random);
      // Batches differ by one sample at most: a last small one would be a step of mostly noise.
      for (int64_t b = 0; b < batches; ++b) {
        const std::span<const int64_t> places(order.begin() + b * count / batches,
                                              order.begin() + (b + 1) * count / batches);
        std::vector<int64_t> indices;
        for (const int64_t place : places) indices.push_back(split_.trained[place]);
        ASSIGN_OR_RETURN(const at::Tensor inputs, samples_.Batch(indices));
        RETURN_IF_ERROR(
            backpropagation.Run(inputs, targets.Select(places, RowsPerSample(samples_)), meter_));
        optimizer.Step();
      }
    }
    return parameters.Stored();
  }

  absl::StatusOr<TuneResult> Judge(const TensorMap& tensors) {
    // Training that diverged is no reason to lose the untuned model.
    const bool is_finite = std::ranges::all_of(tensors, [](const TensorMap::value_type& entry) {
      return entry.second.isfinite().all().item<bool>();
    });
    const Checkpoint tuned =
        ExpandCodes(codes_.WithValues(is_finite ? tensors : TensorMap()), teacher_.checkpoint);
    const Network networks[] = {teacher_, student_, {student_.model, tuned}};
    TuneResult result{.trained_samples = std::ssize(split_.trained),
                      .held_out_samples = std::ssize(split_.held_out)};
    const int64_t rows = result.held_out_samples * RowsPerSample(samples_);
    const auto visit = [&](int64_t /*row*/, const std::vector<at::Tensor>& pieces) {
      result.kl_before += SumOfKl(pieces[0], pieces[1]) / rows;
      result.kl_after += SumOfKl(pieces[0], pieces[2]) / rows;
    };
    RETURN_IF_ERROR(RunNetworks(networks, samples_, split_.held_out, forward_, meter_, visit));
    if (result.kl_after < result.kl_before) result.tensors = tensors;
    return result;
  }

  Network teacher_;
  Network student_;  // With its weights decoded.
  const Checkpoint& codes_;
  const Samples& samples_;
  const TuneOptions& options_;
  ForwardOptions forward_;
  Split split_;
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
    return Tuning({model, original}, {student, expanded}, quantized, samples, options).Run();
  });
}

}  // namespace beacon
