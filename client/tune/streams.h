#ifndef BEACON_CLIENT_TUNE_STREAMS_H_
#define BEACON_CLIENT_TUNE_STREAMS_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <span>
#include <vector>

#include "client/evaluate/forward.h"
#include "client/store/activation_store.h"
#include "common/channels.h"

namespace beacon {

// Each sample's activations between two blocks, in the float model and perhaps in the quantized
// one. What passes the budget is kept on disk.
class Streams {
 public:
  enum Stream { kFloat, kQuantized };
  struct Options {
    int64_t samples = 0;
    int64_t tokens_per_sample = 0;
    bool has_quantized = false;
    int64_t budget_bytes = 0;
    std::filesystem::path spill_folder;
    c10::Device device = c10::kCPU;
  };

  explicit Streams(const Options& options);

  // These samples as one batch, on the device.
  absl::StatusOr<at::Tensor> Batch(Stream stream, std::span<const int64_t> samples) const;
  // Takes a stream through one of the network's blocks. The first block reads `samples`.
  absl::Status Advance(Stream stream, const Network& network, size_t block, const Samples& samples,
                       Meter& meter);

  // As the inputs of `block`; see saved_inputs.h.
  absl::Status Save(const std::filesystem::path& folder, size_t block) const;
  absl::Status Restore(const std::filesystem::path& folder, size_t block);

 private:
  const Options options_;
  ActivationStore store_;
  std::vector<ChannelRange> rows_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_STREAMS_H_
