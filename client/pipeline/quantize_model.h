#ifndef BEACON_CLIENT_PIPELINE_QUANTIZE_MODEL_H_
#define BEACON_CLIENT_PIPELINE_QUANTIZE_MODEL_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <stop_token>
#include <string>
#include <vector>

#include "client/data/samples.h"
#include "client/pipeline/plan.h"
#include "client/pipeline/report.h"
#include "client/remote/client.h"

namespace beacon {

class Ranks;

struct Progress {
  std::string phase;    // "sampling", "quantizing", "tuning" or "checking"
  std::string detail;   // The block being worked on.
  double fraction = 0;  // Of the phase. A resumed run starts above 0.
  int64_t layers_done = 0;
  int64_t layers = 0;
};

struct RunOptions {
  // Text or images. If it is empty, a language model samples its own text, and `rtn` uses none.
  std::filesystem::path calibration;
  std::filesystem::path output;
  bool overwrite = false;  // Replaces a model at `output`, once the new one is whole.
  bool restart = false;    // Discards an unfinished run instead of going on with it.

  // Where the calibration passes and tuning run.
  c10::Device device = c10::kCPU;
  // For activations; the rest go to disk beside the output. It changes no result.
  int64_t memory_budget_bytes = int64_t{2} << 30;

  // Called one at a time, though not always on the caller's thread.
  std::function<void(const Progress&)> on_progress;
  std::function<void(const std::string&)> on_message;
  std::stop_token stop;

  // Further sources beside `calibration`. Each gives an equal share of the samples.
  std::vector<std::filesystem::path> more_calibration;
  std::string text_column;  // As in TextOptions.
  // Ends the run by measuring the KL from the float model on samples that it has not used.
  bool held_out_check = true;

  int64_t device_budget_bytes = 0;  // For activations on a GPU. 0: a share of its free memory.
  std::shared_ptr<Ranks> ranks;     // Null unless several processes share the calibration.
};

// Quantizes a model block by block through `client`, and writes it with its reports.
//
// `output` appears whole or not at all. After a failure, a stop (CANCELLED) or a kill, the finished
// blocks are in OUTPUT.partial, and the same call goes on from them, to the same bytes.
absl::StatusOr<Report> QuantizeModel(const Plan& plan, const Client& client,
                                     const RunOptions& options);

// Text or images, whichever `model` reads. Images come with their labels if `want_labels` is set.
absl::StatusOr<std::unique_ptr<Samples>> LoadSamples(const Model& model,
                                                     const std::filesystem::path& model_dir,
                                                     const std::filesystem::path& data,
                                                     int64_t count, int64_t sequence_length,
                                                     bool want_labels = false,
                                                     const std::string& text_column = "");

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_QUANTIZE_MODEL_H_
