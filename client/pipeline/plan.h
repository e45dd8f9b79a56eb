#ifndef BEACON_CLIENT_PIPELINE_PLAN_H_
#define BEACON_CLIENT_PIPELINE_PLAN_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <map>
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

// Recipes of one revision give the same model in every release. Revision 1 is release 0.1's.
inline constexpr int kRecipeRevision = 2;

// All that decides an output's bytes, besides the model and the data. For patterns see pattern.h.
struct Recipe {
  SolverOptions solver;
  std::string format = "compressed-tensors";  // Or "gguf", or "mlx".
  int64_t samples = 128;
  // For text. 0: kDefaultSequenceLength, or the model's context if that is shorter.
  int64_t sequence_length = 0;

  std::vector<std::string> exclude;
  std::vector<LayerBits> layer_bits;  // The last that matches a layer wins.
  bool include_head = false;
  bool include_patch_embedding = false;

  int tune_epochs = 0;
  int64_t tune_samples = 0;  // 0: as many as `samples` for text, kDefaultTuneImages for images.

  // One of llama.cpp's mixes, such as "Q4_K_M", in the place of `solver.levels`. It implies GGUF.
  std::string type;
  bool pure = false;  // Every layer of the blocks gets the mix's base type.
  // In the place of both: the most bytes that the files of weights may take; 0 for no target.
  int64_t target_size = 0;
  bool rotate = false;
  bool symmetric = false;  // Stores no zero points. For compressed-tensors only.
  // Layers that add onto the residual stream also aim to undo its error so far. Default: with
  // beacon-plus's error correction.
  std::optional<bool> residual_correction;
  // Of calibration's forward passes; the sums are float32 in any case.
  c10::ScalarType forward_type = c10::kFloat;
  // A run that an earlier release began goes on under that release's revision.
  int revision = kRecipeRevision;
  // By layer. A run with a target measures the model and fills this in.
  std::map<std::string, LayerChoice> choices;
  // Tuning moves codes too. Default: with beacon-plus.
  std::optional<bool> tune_codes;
  // On a CPU with AVX2, the large float32 products of calibration round their operands to 16-bit
  // integers, which is faster.
  bool integer_products = false;
};

absl::Status CheckSequenceLength(const Model& model, int64_t tokens);

// Of all its layers.
int64_t ChannelsOf(const Step& step);

// How the first solved layer of each step of a block is solved; nothing where all stay in float.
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
  std::vector<BlockPlan> blocks;                // One for each of model.blocks.
  Layout layout;                                // The same decisions, as a format needs them.
  std::map<std::string, SolverOptions> solved;  // And by layer, embeddings included.
  // The model as it was given. It differs from `source` if the recipe rotates it.
  std::shared_ptr<const Checkpoint> original;
  std::vector<std::string> notes;  // What the user should know of these decisions.

  // Null if the layer stays in float.
  const SolverOptions* OptionsOf(const Linear& layer) const;
  // The tables of embeddings that are quantized on their own, and not as the head.
  std::vector<Linear> SolvedTables() const;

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

// Reads only the config, the tensors' headers and a tied head's copy. Every fault of a recipe is
// found here.
absl::StatusOr<Plan> MakePlan(const std::filesystem::path& model_dir, Recipe recipe);
// The same for a model that is already open.
absl::StatusOr<Plan> PlanFor(const Checkpoint& original, Recipe recipe);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_PLAN_H_
