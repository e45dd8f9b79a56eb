#ifndef BEACON_CLIENT_PIPELINE_CALIBRATION_H_
#define BEACON_CLIENT_PIPELINE_CALIBRATION_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <future>
#include <stop_token>
#include <string>
#include <vector>

#include "client/checkpoint/safetensors.h"
#include "client/data/samples.h"
#include "client/pipeline/plan.h"
#include "client/pipeline/report.h"
#include "client/pipeline/statistics.h"
#include "client/remote/client.h"
#include "client/store/activation_store.h"
#include "common/channels.h"

namespace beacon {

// Samples that pass through a layer together on a CPU. It depends on nothing else, such as free
// memory, since the order of sums shows in the last bits.
int64_t SamplesPerBatch(int64_t tokens_per_sample);

struct BlockResult {
  TensorMap tensors;  // As the journal stores them.
  std::vector<LayerReport> layers;
};

// Carries the samples through the model as its layers are quantized, and through the float model
// beside it if the plan corrects errors. Each layer runs once on each stream.
class Calibration {
 public:
  struct Options {
    c10::Device device = c10::kCPU;
    int64_t memory_budget_bytes = 0;
    std::filesystem::path spill_folder;
    // How far a step of the current block has come, from 0 to 1.
    std::function<void(size_t step, double fraction)> progress;
    std::stop_token stop;
    // For activations. With a budget, the CPU stands in for a device, and transfers are counted.
    int64_t device_budget_bytes = 0;
    Ranks* ranks = nullptr;  // With them, this one carries only its share of the samples.
  };

  // The references must outlive this object.
  Calibration(const Plan& plan, const Samples& samples, const Client& client, Options options);

  // Fills the store with the first block's inputs.
  absl::Status LoadSamples();
  // Between blocks, each slot's `residual` is the next block's input, and is all the state there
  // is.
  ActivationStore& store() { return store_; }

  // Each slot's samples, counted through the quantized stream and then the float one.
  const std::vector<ChannelRange>& rows() const { return rows_; }

  // Blocks must be taken in order.
  absl::StatusOr<BlockResult> QuantizeBlock(size_t index);

 private:
  using Transform = std::function<Activations(const Activations&)>;

  absl::Status CheckStop() const;
  absl::Status FindNonFinite(const Linear& layer) const;
  absl::StatusOr<Weights> Load(size_t index) const;
  absl::StatusOr<Weights> TakeWeights(size_t index);
  absl::Status Apply(size_t first_slot, size_t end_slot, const Transform& transform);
  absl::Status Gather(const Step& step, size_t step_index, const Weights& weights,
                      Statistics::Aim aim, Statistics& statistics);
  Statistics::Aim AimOf(const Step& step) const;
  absl::Status StartBlock(size_t index, Weights& weights, BlockResult& result);
  absl::Status QuantizeStep(size_t block, size_t step_index, Weights& weights, BlockResult& result);

  const Plan& plan_;
  const Samples& samples_;
  const Client& client_;
  const Options options_;
  const std::vector<ChannelRange> rows_;
  const size_t batches_;
  // The quantized stream's batches, then the float stream's.
  ActivationStore store_;
  std::future<absl::StatusOr<Weights>> next_weights_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_CALIBRATION_H_
