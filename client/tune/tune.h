#ifndef BEACON_CLIENT_TUNE_TUNE_H_
#define BEACON_CLIENT_TUNE_TUNE_H_

#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <functional>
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
  // For what is kept only to save time: weights, and the graphs of the forward pass. It changes no
  // result. One block's weights and graph are needed whatever it says.
  int64_t memory_budget_bytes = int64_t{2} << 30;
  c10::Device device = c10::kCPU;
  // Called on the caller's thread, with work in arbitrary units.
  std::function<void(int64_t done, int64_t total)> progress;
  std::stop_token stop_token;
};

struct TuneResult {
  // The tensors to replace, by their stored names, in their stored types and shapes. Empty if
  // tuning did not lower the held-out KL.
  TensorMap tensors;
  int64_t trained_samples = 0;
  int64_t held_out_samples = 0;
  // KL from the float model on the held-out samples; afterwards with the values as stored.
  double kl_before = 0;
  double kl_after = 0;
};

// With the codes frozen, trains `quantized` to match the output distribution of `original`, which
// `model` describes. Needs no labels. Equal arguments and thread counts give equal bytes on a CPU.
// CANCELLED once a stop is requested.
absl::StatusOr<TuneResult> Tune(const Model& model, const Checkpoint& original,
                                const Checkpoint& quantized, const Samples& samples,
                                const TuneOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_TUNE_H_
