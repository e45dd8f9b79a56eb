#ifndef BEACON_CLIENT_SAMPLE_STEPPER_H_
#define BEACON_CLIENT_SAMPLE_STEPPER_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <optional>
#include <stop_token>
#include <utility>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/models/generate.h"

namespace beacon::sample {

// Runs a language model on a batch of sequences, a token at a time. The budget goes to the
// key-value caches first, and then to weights. The other caches are mapped from a file, and the
// other weights are read again for each token, so the budget changes no result.
class Stepper {
 public:
  struct Options {
    StateOptions state;
    // On a GPU the caches always stay there, and 0 keeps as many weights as fit.
    int64_t budget_bytes = 0;
    std::filesystem::path spill_folder;
    std::stop_token stop;
  };

  // What a budget holds, by block.
  struct Residence {
    std::vector<bool> states;
    std::vector<bool> weights;
    int64_t peak_bytes = 0;     // With the largest block that passes through.
    int64_t spilled_bytes = 0;  // Of caches.
    int64_t reread_weights = 0;
  };
  static Residence Place(const Model& model, const Options& options);

  // The references must outlive this object.
  Stepper(const Model& model, const Checkpoint& checkpoint, Options options)
      : model_(model), checkpoint_(checkpoint), options_(std::move(options)) {}

  // Begins new sequences.
  absl::Status Reset();
  // From the next ids, int64 [batch], to the float32 logits [batch, classes] of those after them.
  absl::StatusOr<at::Tensor> Next(const at::Tensor& ids);

 private:
  struct Slot {
    BlockState state;
    std::vector<at::Tensor> mapped;  // The state's tensors, if they are in a file.
    std::optional<Weights> weights;
  };

  absl::Status LoadResidentWeights(const Residence& residence);
  absl::StatusOr<Weights> Load(const Block& block) const;

  const Model& model_;
  const Checkpoint& checkpoint_;
  const Options options_;
  std::vector<Slot> slots_;
};

// Tied embeddings count twice, as two blocks read them.
int64_t CountWeights(const Model& model);

}  // namespace beacon::sample

#endif  // BEACON_CLIENT_SAMPLE_STEPPER_H_
