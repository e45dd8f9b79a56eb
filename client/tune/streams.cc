#include "client/tune/streams.h"

#include <ATen/ops/cat.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <numeric>

#include "client/store/saved_inputs.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kBatchTokens = 2048;

}  // namespace

Streams::Streams(const Options& options)
    : options_(options),
      store_(options.samples * (options.has_quantized ? 2 : 1), options.budget_bytes,
             options.spill_folder) {
  for (int64_t slot = 0; slot < std::ssize(store_); ++slot) rows_.push_back({slot, slot + 1});
}

absl::StatusOr<at::Tensor> Streams::Batch(Stream stream, std::span<const int64_t> samples) const {
  std::vector<at::Tensor> parts;
  for (const int64_t sample : samples) {
    ASSIGN_OR_RETURN(const Activations kept, store_.Get(stream * options_.samples + sample));
    parts.push_back(kept.residual);
  }
  return at::cat(parts).to(options_.device);
}

absl::Status Streams::Advance(Stream stream, const Network& network, size_t block,
                              const Samples& samples, Meter& meter) {
  const c10::NoGradGuard no_gradients;
  const Block& current = network.model.blocks[block];
  ASSIGN_OR_RETURN(const Weights weights,
                   LoadWeights(network.checkpoint, current, options_.device));
  const int64_t size = std::max<int64_t>(kBatchTokens / options_.tokens_per_sample, 1);
  for (int64_t first = 0; first < options_.samples; first += size) {
    std::vector<int64_t> chosen(std::min(size, options_.samples - first));
    std::iota(chosen.begin(), chosen.end(), first);
    ASSIGN_OR_RETURN(const at::Tensor input,
                     block == 0 ? samples.Batch(chosen) : Batch(stream, chosen));
    const at::Tensor output = RunBlock(current, weights, input.to(options_.device)).cpu();
    for (const int64_t sample : chosen) {
      RETURN_IF_ERROR(store_.Put(stream * options_.samples + sample,
                                 {output.narrow(0, sample - first, 1).clone()}));
    }
    RETURN_IF_ERROR(meter.Advance(std::ssize(chosen)));
  }
  return absl::OkStatus();
}

absl::Status Streams::Save(const std::filesystem::path& folder, size_t block) const {
  return SaveInputs(folder, block, rows_, [this](size_t slot) -> absl::StatusOr<at::Tensor> {
    ASSIGN_OR_RETURN(const Activations kept, store_.Get(slot));
    return kept.residual;
  });
}

absl::Status Streams::Restore(const std::filesystem::path& folder, size_t block) {
  return RestoreInputs(folder, block, rows_, [this](size_t slot, const at::Tensor& input) {
    return store_.Put(slot, {input});
  });
}

}  // namespace beacon
