#ifndef BEACON_CLIENT_TUNE_TUNE_H_
#define BEACON_CLIENT_TUNE_TUNE_H_

#include <absl/status/statusor.h>
#include <absl/time/time.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <optional>
#include <stop_token>

#include "client/checkpoint/checkpoint.h"
#include "client/data/samples.h"
#include "client/models/model.h"

namespace beacon {

// One sample to train on and one to hold out.
inline constexpr int64_t kMinTuneSamples = 2;

struct TuneOptions {
  int epochs = 1;
  // Normalization parameters always train. This adds the packed layers' scales and biases.
  bool scales_and_biases = false;
  // Before that, each block's codes train; see move_codes.h.
  bool moves_codes = false;
  double class_token_weight = 1;
  // The last so many samples were calibrated on. They flatter the solver, so are not held out.
  int64_t only_trained = 0;
  // Its journal, and what passes the budget. Equal arguments go on from what it holds.
  std::filesystem::path folder;
  absl::Duration save_interval = absl::Minutes(1);
  // For activations, the float model's outputs, and what is kept only to save time: weights, and
  // the graphs of the forward pass. It changes no result. One block's weights and graph are needed
  // whatever it says.
  int64_t memory_budget_bytes = int64_t{2} << 30;
  c10::Device device = c10::kCPU;
  // Called on the caller's thread, with work in arbitrary units.
  std::function<void(int64_t done, int64_t total)> progress;
  std::stop_token stop_token;
};

struct TuneResult {
  // The model with its moved codes, which it reads from the folder. Nothing if none is kept.
  std::optional<Checkpoint> moved;
  double moved_share = 0;
  // The other tensors to replace, by their stored names, in their stored types and shapes. Empty if
  // they did not lower the held-out KL.
  TensorMap tensors;
  int64_t trained_samples = 0;
  int64_t held_out_samples = 0;
  // KL from the float model on the held-out samples; afterwards with the values as stored.
  double kl_before = 0;
  double kl_after = 0;
  double earlier_seconds = 0;  // Of the attempts that this one went on from.
};

// Trains `quantized` to match `original`, which `model` describes. Needs no labels. Equal arguments
// and thread counts give equal bytes on a CPU. CANCELLED once a stop is requested.
absl::StatusOr<TuneResult> Tune(const Model& model, const Checkpoint& original,
                                const Checkpoint& quantized, const Samples& samples,
                                const TuneOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_TUNE_H_
