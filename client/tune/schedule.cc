#include "client/tune/schedule.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <random>

namespace beacon {
namespace {

constexpr int64_t kSamplesPerHeldOut = 16;
constexpr int64_t kMaxHeldOut = 32;
constexpr int64_t kBatchSamples = 5;
constexpr int64_t kBatchTextTokens = 512;

}  // namespace

TuneSchedule::TuneSchedule(int64_t samples, int64_t only_trained, int64_t tokens_per_sample,
                           Modality modality, int epochs)
    : batch_size(modality == Modality::kText
                     ? std::clamp<int64_t>(kBatchTextTokens / tokens_per_sample, 1, kBatchSamples)
                     : kBatchSamples) {
  // Held-out samples are spread evenly, since a folder of images may be sorted by class.
  const int64_t among = only_trained < samples ? samples - only_trained : samples;
  const int64_t held =
      std::clamp<int64_t>(samples / kSamplesPerHeldOut, 1, std::min(kMaxHeldOut, among));
  for (int64_t i = 0; i < samples; ++i) {
    const bool is_held = i < among && (i + 1) * held / among > i * held / among;
    (is_held ? held_out : trained).push_back(i);
  }
  std::vector<int64_t> order = trained;
  const int64_t count = std::ssize(order);
  const int64_t steps = (count + batch_size - 1) / batch_size;
  std::mt19937_64 random(0);
  for (int epoch = 0; epoch < epochs; ++epoch) {
    std::ranges::shuffle(order, random);
    // Batches differ by one sample at most: a last small one would be a step of mostly noise.
    for (int64_t b = 0; b < steps; ++b) {
      batches.emplace_back(order.begin() + b * count / steps,
                           order.begin() + (b + 1) * count / steps);
    }
  }
}

double CosineDecay(int64_t step, int64_t steps) {
  return (1 + std::cos(std::numbers::pi * step / steps)) / 2;
}

}  // namespace beacon
