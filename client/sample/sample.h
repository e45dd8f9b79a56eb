#ifndef BEACON_CLIENT_SAMPLE_SAMPLE_H_
#define BEACON_CLIENT_SAMPLE_SAMPLE_H_

#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <span>
#include <stop_token>
#include <string>

#include "client/checkpoint/checkpoint.h"
#include "client/data/samples.h"
#include "client/models/model.h"

// A language model writes its own calibration text.
//
// It continues prompts at temperature 1, so the text follows its own distribution. A window is made
// of several short passages, as a packed data set's is: they are written side by side, which takes
// fewer steps, larger batches and a far smaller key-value cache than whole windows would.
namespace beacon {

// What the names of the files begin with in which passages are kept.
inline constexpr char kSampledPrefix[] = "sampled-";

struct SampleOptions {
  int64_t count = 0;   // Of windows.
  int64_t tokens = 0;  // In each.
  uint64_t seed = 0;
  c10::Device device = c10::kCPU;
  // For weights and the key-value cache; it changes no result. On a GPU, 0 takes what there is.
  int64_t budget_bytes = 0;

  // Each finished batch is kept here, and a later call with the same `model_key`, count, tokens and
  // seed reads it back. The key must tell the model from any other that the folder may have seen.
  std::filesystem::path folder;
  std::string model_key;
  bool kept_only = false;  // A batch that is not kept is then NOT_FOUND, and is not written.

  std::function<void(double fraction)> progress;
  std::stop_token stop;
};

struct SampledText {
  std::unique_ptr<Samples> windows;
  std::unique_ptr<Samples> held_out;  // A few more passages, which are in no window.
  double seconds = 0;                 // Spent writing, in this call or in those that it reads back.
  double seconds_read_back = 0;
};

absl::StatusOr<SampledText> SampleText(const Model& model, const Checkpoint& checkpoint,
                                       const SampleOptions& options);

struct SamplingCost {
  int64_t tokens = 0;
  double flops = 0;  // As in Estimate.
  int64_t memory_bytes = 0;
  int64_t disk_bytes = 0;
  int64_t reread_bytes = 0;  // Of the weights that the budget has no room for.
};

// From shapes alone.
SamplingCost EstimateSampling(const Model& model, const SampleOptions& options);

// The weights that one token is multiplied by: no table's, and only its own experts'.
double ActiveWeights(const Model& model);

// The share of the runs of six tokens that have come before. A loop's is near 1.
double RepeatedShare(std::span<const int32_t> ids);

}  // namespace beacon

#endif  // BEACON_CLIENT_SAMPLE_SAMPLE_H_
