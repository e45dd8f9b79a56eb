#ifndef BEACON_CLIENT_PIPELINE_RUN_DATA_H_
#define BEACON_CLIENT_PIPELINE_RUN_DATA_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "client/data/samples.h"
#include "client/pipeline/quantize_model.h"
#include "client/sample/sample.h"

namespace beacon {

// All that a run passes through the model.
struct RunData {
  std::unique_ptr<Samples> calibration;  // Of size 0 if the run needs none.
  std::unique_ptr<Samples> tuning;       // Null without tuning.
  std::unique_ptr<Samples> held_out;     // Null without the check.
  std::string held_out_source;
  int64_t only_trained_in_tuning = 0;  // As TuneOptions::only_trained.
  double sampling_seconds = 0;
  double earlier_sampling_seconds = 0;  // The part of that which earlier attempts spent.
  std::vector<std::string> sources;     // As in Samples.
  std::vector<std::string> warnings;
};

// `calibration` and `more_calibration` together.
std::vector<std::filesystem::path> SourcesOf(const RunOptions& options);

// Whether the run passes any data through the model. `rtn` without data does not.
bool Calibrates(const Plan& plan, const RunOptions& options);
// The windows that the model is to write for itself; 0 if data is given or none is needed.
int64_t WindowsToSample(const Plan& plan, const RunOptions& options);
// How it writes `count` of them, less where they are kept.
SampleOptions SampleOptionsOf(const Plan& plan, const RunOptions& options, int64_t count);

// `count` windows of the model's own text, which are kept in the folder `work`. Calibration's come
// from seed 0, and each other seed gives other text.
absl::StatusOr<SampledText> SampleWindows(const Plan& plan, const RunOptions& options,
                                          const std::filesystem::path& work, int64_t count,
                                          uint64_t seed);

// Reads or samples the data. What a later attempt could not make again, or only slowly, is kept in
// `work`, in files whose names begin with kSampledPrefix.
absl::StatusOr<RunData> LoadRunData(const Plan& plan, const RunOptions& options,
                                    const std::filesystem::path& work);

// Whether `work` holds sampled text.
bool HasSampledText(const std::filesystem::path& work);
// Empties `work`, but for what LoadRunData keeps there; or removes just that.
void RemoveAllButKeptData(const std::filesystem::path& work);
void RemoveKeptData(const std::filesystem::path& work);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_RUN_DATA_H_
