#ifndef BEACON_CLIENT_PIPELINE_SENSITIVITY_H_
#define BEACON_CLIENT_PIPELINE_SENSITIVITY_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <map>
#include <stop_token>
#include <string>

#include "client/data/samples.h"
#include "client/pipeline/plan.h"

namespace beacon {

struct MeasureOptions {
  c10::Device device = c10::kCPU;
  int64_t memory_budget_bytes = 0;
  std::filesystem::path spill_folder;
  std::function<void(int64_t done, int64_t total)> progress;
  std::stop_token stop;
};

// How many of `count` samples the measuring pass takes.
int64_t MeasuredSamples(int64_t count, int64_t tokens_per_sample);

// For each layer and the embeddings: the KL that rounding would cost, for each unit of the weights'
// relative squared error. One pass forward and back, on labels that the model itself samples.
absl::StatusOr<std::map<std::string, double>> MeasureSensitivities(const Plan& plan,
                                                                   const Samples& samples,
                                                                   const MeasureOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_SENSITIVITY_H_
