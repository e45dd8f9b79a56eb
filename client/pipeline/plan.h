#ifndef BEACON_CLIENT_PIPELINE_PLAN_H_
#define BEACON_CLIENT_PIPELINE_PLAN_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/export/format.h"
#include "client/models/model.h"
#include "common/options.h"

namespace beacon {

inline constexpr int64_t kDefaultSequenceLength = 2048;
inline constexpr int64_t kDefaultTuneImages = 1024;
inline constexpr int64_t kMaxSamples = 1'000'000;
inline constexpr int kMaxTuneEpochs = 1000;

struct LayerBits {
  std::string pattern;
  int levels = 0;
};

// All that decides an output's bytes, besides the model and the data. For patterns see pattern.h.
struct Recipe {
  SolverOptions solver;
  std::string format = "compressed-tensors";  // Or "gguf".
  int64_t samples = 128;
  // For text. 0: kDefaultSequenceLength, or the model's context if that is shorter.
  int64_t sequence_length = 0;

  std::vector<std::string> exclude;
  std::vector<LayerBits> layer_bits;  // The last that matches a layer wins.
  bool include_head = false;
  bool include_patch_embedding = false;

  int tune_epochs = 0;
  int64_t tune_samples = 0;  // 0: as many as `samples` for text, kDefaultTuneImages for images.
};

absl::Status CheckSequenceLength(const Model& model, int64_t tokens);

// Of all its layers, which travel as one job.
int64_t ChannelsOf(const Step& step);

// How each step of a block is solved; nothing where its layers stay in float.
using BlockPlan = std::vector<std::optional<SolverOptions>>;

struct TiedCopy {
  std::string head;
  std::string embeddings;
};

// A recipe applied to a model. It drives the dry run, the run and the export alike.
struct Plan {
  Checkpoint source;
  Model model;
  Recipe recipe;  // With its defaults filled in.
  std::shared_ptr<const Format> format;
  std::vector<BlockPlan> blocks;  // One for each of model.blocks.
  Layout layout;                  // The same decisions, as a format needs them.

  // Calibration runs through the blocks before this one; the rest are only copied.
  size_t CalibratedBlocks() const;
  // Whether the float model runs beside the quantized one, for error correction.
  bool NeedsFloatStream() const;
  int64_t TokensPerSample() const;

  // A head that the config ties to the embeddings, but the source stores all the same. The output
  // leaves it out if the two are indeed equal.
  std::optional<TiedCopy> FindTiedCopy() const;

  // The source's tensors that a block's shard answers for. Each belongs to one block: a tied one to
  // its first reader, and any that the architecture does not know to the last block.
  std::vector<std::string> TensorsOf(size_t block) const;
};

// Reads only the config and the tensors' headers. Every fault of a recipe is found here.
absl::StatusOr<Plan> MakePlan(const std::filesystem::path& model_dir, Recipe recipe);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_PLAN_H_
