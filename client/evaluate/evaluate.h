#ifndef BEACON_CLIENT_EVALUATE_EVALUATE_H_
#define BEACON_CLIENT_EVALUATE_EVALUATE_H_

#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <stop_token>

#include "client/checkpoint/checkpoint.h"
#include "client/data/samples.h"

namespace beacon {

struct EvaluateOptions {
  c10::Device device = c10::kCPU;
  // For the samples that pass through a block together. Weights are read once for each such chunk.
  int64_t activation_bytes = int64_t{256} << 20;
  // Called on the caller's thread, with work in arbitrary units.
  std::function<void(int64_t done, int64_t total)> progress;
  std::stop_token stop_token;
};

struct Scores {
  // A language model's: exp of the mean loss on each sample's next tokens.
  std::optional<double> perplexity;
  // A classifier's, in percent, where the samples have labels.
  std::optional<double> top1;
  std::optional<double> top5;
};

struct Evaluation {
  int64_t samples = 0;
  Scores model;
  Scores reference;  // Empty without a reference.
  // KL(reference || model) in nats, averaged over every token or image.
  std::optional<double> kl;
};

// Scores a float or packed checkpoint in float32, holding one block's weights at a time.
// `reference` may be null. CANCELLED once a stop is requested.
absl::StatusOr<Evaluation> Evaluate(const Checkpoint& checkpoint, const Checkpoint* reference,
                                    const Samples& samples, const EvaluateOptions& options = {});

}  // namespace beacon

#endif  // BEACON_CLIENT_EVALUATE_EVALUATE_H_
