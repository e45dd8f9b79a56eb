#ifndef BEACON_CLIENT_PIPELINE_HELD_OUT_H_
#define BEACON_CLIENT_PIPELINE_HELD_OUT_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <string>

#include "client/data/samples.h"
#include "client/evaluate/evaluate.h"
#include "client/pipeline/plan.h"
#include "client/pipeline/report.h"

// The check that ends a run. A layer's error is measured on the data that it was fitted to, and so
// looks best when that data is scant or narrow. The KL on unseen samples does not.
namespace beacon {

struct HeldOutSize {
  int64_t count = 0;
  int64_t tokens = 0;  // In each sample.
  double flops = 0;    // As in Estimate.
};

// As much as a small share of the run's work pays for, where the run calibrates on `samples`
// samples of `tokens` tokens.
HeldOutSize SizeHeldOut(const Plan& plan, int64_t samples, int64_t tokens);

// `quantized` against the plan's source.
absl::StatusOr<HeldOutReport> CheckHeldOut(const Plan& plan, const Checkpoint& quantized,
                                           const Samples& samples, const std::string& source,
                                           const EvaluateOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_HELD_OUT_H_
