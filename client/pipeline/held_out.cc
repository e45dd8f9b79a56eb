#include "client/pipeline/held_out.h"

#include <absl/time/clock.h>

#include <algorithm>

#include "client/pipeline/estimate.h"
#include "client/sample/sample.h"
#include "common/status.h"

namespace beacon {
namespace {

// Well under a tenth, as the estimates are rough and reading the weights comes on top.
constexpr double kShareOfRun = 0.04;
// A token passes through both models, whose elementwise work adds a third to their products. Each
// logit then takes two softmaxes and the KL.
constexpr double kFlopsPerWeight = 2 * 2 * 4.0 / 3;
constexpr double kFlopsPerLogit = 1000;

// Several short windows tell more than one long one.
constexpr int64_t kFewestSamples = 4;
constexpr int64_t kMostWindows = 8;
constexpr int64_t kMostImages = 64;
constexpr int64_t kShortestWindow = 16;

}  // namespace

HeldOutSize SizeHeldOut(const Plan& plan, int64_t samples, int64_t tokens) {
  const bool is_text = plan.model.modality == Modality::kText;
  Plan actual = plan;
  actual.recipe.samples = samples;
  if (is_text) actual.recipe.sequence_length = tokens;
  const Estimate run = EstimateRun(actual, 0);
  const double per_token = kFlopsPerWeight * ActiveWeights(plan.model) +
                           (is_text ? kFlopsPerLogit * plan.model.classes : 0);
  const auto allowed =
      static_cast<int64_t>(kShareOfRun * (run.client_flops + run.server_flops) / per_token);

  HeldOutSize size = {.tokens = tokens};
  if (is_text) size.tokens = std::min(tokens, std::max(allowed / kFewestSamples, kShortestWindow));
  size.count =
      std::clamp(allowed / size.tokens, kFewestSamples, is_text ? kMostWindows : kMostImages);
  size.flops = per_token * size.count * size.tokens;
  return size;
}

absl::StatusOr<HeldOutReport> CheckHeldOut(const Plan& plan, const Checkpoint& quantized,
                                           const Samples& samples, const std::string& source,
                                           const EvaluateOptions& options) {
  const absl::Time start = absl::Now();
  ASSIGN_OR_RETURN(const Evaluation result, Evaluate(quantized, &plan.source, samples, options));
  const int64_t tokens = samples.tokens() > 0 ? samples.tokens() : plan.model.max_tokens;
  return HeldOutReport{.samples = samples.size(),
                       .tokens = samples.size() * tokens,
                       .kl = result.kl.value_or(0),
                       .source = source,
                       .seconds = absl::ToDoubleSeconds(absl::Now() - start)};
}

}  // namespace beacon
