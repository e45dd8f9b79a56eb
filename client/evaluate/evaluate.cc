#include "client/evaluate/evaluate.h"

#include <ATen/ops/tensor.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "client/evaluate/forward.h"
#include "client/models/model.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kNoAnswer = -1;

// The right class for each row: an image's label, or the token that follows. Undefined without.
absl::StatusOr<at::Tensor> Answers(const Samples& samples) {
  if (samples.tokens() == 0) {
    return samples.labels().empty() ? at::Tensor() : at::tensor(at::IntArrayRef(samples.labels()));
  }
  if (samples.tokens() == 1) return Invalid("perplexity needs windows of at least 2 tokens");
  ASSIGN_OR_RETURN(const at::Tensor ids, samples.Range(0, samples.size()));
  const at::Tensor next = ids.roll(-1, 1);
  next.select(1, -1).fill_(kNoAnswer);
  return next.flatten();
}

class Tally {
 public:
  explicit Tally(Modality modality) : modality_(modality) {}

  void Add(const at::Tensor& log_probabilities, const at::Tensor& answers) {
    const at::Tensor column = answers.to(log_probabilities.device()).unsqueeze(1);
    const at::Tensor known = column.ne(kNoAnswer);
    rows_ += known.sum().item<int64_t>();
    if (modality_ == Modality::kText) {
      const at::Tensor chosen = log_probabilities.gather(1, column.clamp_min(0));
      loss_ -= chosen.mul(known).sum(at::kDouble).item<double>();
      return;
    }
    const int64_t guesses = std::min<int64_t>(5, log_probabilities.size(1));
    const at::Tensor hits = std::get<1>(log_probabilities.topk(guesses, 1)).eq(column);
    first_ += hits.select(1, 0).sum().item<int64_t>();
    among_five_ += hits.sum().item<int64_t>();
  }

  Scores Finish() const {
    if (rows_ == 0) return {};
    if (modality_ == Modality::kText) return {.perplexity = std::exp(loss_ / rows_)};
    return {.top1 = 100.0 * first_ / rows_, .top5 = 100.0 * among_five_ / rows_};
  }

 private:
  Modality modality_;
  int64_t rows_ = 0;
  double loss_ = 0;
  int64_t first_ = 0;
  int64_t among_five_ = 0;
};

absl::StatusOr<Evaluation> Score(const std::vector<Network>& networks, const Samples& samples,
                                 const EvaluateOptions& options) {
  int64_t work = 0;
  for (const auto& [model, checkpoint] : networks) {
    RETURN_IF_ERROR(About(checkpoint.folder().string(), CheckSamples(model, samples)));
    work += samples.size() * model.blocks.size();
  }
  ASSIGN_OR_RETURN(const at::Tensor answers, Answers(samples));
  std::vector<int64_t> indices(samples.size());
  std::iota(indices.begin(), indices.end(), 0);

  std::vector<Tally> tallies(networks.size(), Tally(networks[0].model.modality));
  double kl = 0;
  const auto visit = [&](int64_t first_row, const std::vector<at::Tensor>& pieces) {
    for (size_t n = 0; answers.defined() && n < pieces.size(); ++n) {
      tallies[n].Add(pieces[n], answers.narrow(0, first_row, pieces[n].size(0)));
    }
    if (pieces.size() > 1) kl += SumOfKl(pieces[1], pieces[0]);
  };
  Meter meter(options.progress, options.stop_token, work);
  RETURN_IF_ERROR(RunNetworks(networks, samples, indices,
                              {options.device, options.activation_bytes}, meter, visit));

  Evaluation evaluation{.samples = samples.size(), .model = tallies[0].Finish()};
  if (networks.size() > 1) {
    evaluation.reference = tallies[1].Finish();
    evaluation.kl = kl / (samples.size() * RowsPerSample(samples));
  }
  return evaluation;
}

}  // namespace

absl::StatusOr<Evaluation> Evaluate(const Checkpoint& checkpoint, const Checkpoint* reference,
                                    const Samples& samples, const EvaluateOptions& options) {
  ASSIGN_OR_RETURN(const Model model, DescribeModel(checkpoint));
  std::vector<Network> networks = {{model, checkpoint}};
  Model reference_model;
  if (reference != nullptr) {
    ASSIGN_OR_RETURN(reference_model, DescribeModel(*reference));
    if (reference_model.classes != model.classes) {
      return Invalid("the reference ", reference->folder().string(), " has ",
                     reference_model.classes, " outputs and the model has ", model.classes,
                     "; give the float model that this one was made from");
    }
    networks.push_back({reference_model, *reference});
  }
  return CatchExceptions([&] { return Score(networks, samples, options); });
}

}  // namespace beacon
