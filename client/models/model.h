#ifndef BEACON_CLIENT_MODELS_MODEL_H_
#define BEACON_CLIENT_MODELS_MODEL_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

namespace beacon {

class Checkpoint;
struct Decoder;
struct Mixer;
struct Mixture;
struct Vit;

// One block's tensors, by their names in the checkpoint. A linear layer's weight is
// always [C, N] here, even where the file holds a convolution's kernel.
using Weights = std::map<std::string, at::Tensor>;

// What a layer does, whatever its family calls it. Formats choose types by it.
enum class Role {
  kOther,
  kEmbedding,
  kQuery,
  kKey,
  kValue,
  kQueryKeyValue,  // The three in one matrix.
  kAttentionOutput,
  kGate,
  kUp,
  kGateUp,  // The two in one matrix.
  kDown,
  kHead,
  kQueryLatent,     // Low-rank attention: into the queries' latent,
  kKeyValueLatent,  // into the keys' and values' latent,
  kKeyValue,        // and out of that.
  kRecurrenceInput,
  kRecurrenceGate,
  kRecurrenceOutput,
  kRouter,
};

// A layer that can be quantized: the tensors `name`.weight and perhaps `name`.bias.
struct Linear {
  std::string name;
  int64_t channels = 0;
  int64_t inputs = 0;
  bool has_bias = false;
  // The tensor that holds the weight, where that is not `name`.weight: a head tied to embeddings.
  std::string tied_to;
  Role role = Role::kOther;
  int64_t block = -1;   // Among the transformer's blocks, from 0; -1 outside them.
  int64_t expert = -1;  // Among its block's routed experts; -1 if it belongs to none.

  std::string WeightName() const { return tied_to.empty() ? name + ".weight" : tied_to; }
  std::string BiasName() const { return name + ".bias"; }
};

// What flows through a block, for a batch of samples: [batch, tokens, width] each.
struct Activations {
  // Undefined where nothing bypasses the next layers. Between its own steps, a part may append to
  // the last axis whatever else it has to carry.
  at::Tensor residual;
  at::Tensor input;  // What the next step's layers read; undefined after the last step.
};

// Linear layers that read the same input, and all that runs between them and the next such layers.
struct Step {
  std::vector<Linear> layers;
  // `outputs` has one tensor for each layer, bias included.
  std::function<Activations(const Weights&, const at::Tensor& residual,
                            const std::vector<at::Tensor>& outputs)>
      finish;
  // If not 0, the step has one layer, and this times its output is added straight onto `residual`.
  double residual_factor = 0;
  // Set where `finish` looks at earlier tokens; see generate.h.
  std::shared_ptr<const Mixer> mixer;
};

// The unit that is loaded, quantized and written at once. Its output is `residual` after the last
// step, or after `start` if it has none. Its functions are pure, differentiable, and run on the
// device of their arguments.
struct Block {
  std::string name;
  std::map<std::string, std::vector<int64_t>> tensors;  // All that it reads, with stored shapes.
  std::vector<std::string> norm_tensors;                // Those that normalization tuning trains.
  std::function<Activations(const Weights&, const at::Tensor& input)> start;
  std::vector<Step> steps;
  // Set where the block ends in routed experts; see mixture.h. Each then has two of the last steps,
  // which see only its own tokens, as [1, tokens, width], and are skipped if it has none.
  std::shared_ptr<const Mixture> mixture;
  std::vector<Linear> tables;  // The embedding tables that it reads, with a row for a channel.
};

// The steps that all tokens take: those before the routed experts'.
size_t CommonSteps(const Block& block);

enum class Modality { kText, kImage };

// An architecture as data; it holds no weights. The first block embeds int64 token ids
// [batch, tokens] or float images [batch, 3, height, width]. The last is the head, and gives logits
// [batch, tokens, classes], where a classifier has one token. The transformer's blocks lie between.
struct Model {
  std::string family;
  Modality modality = Modality::kText;
  std::vector<Block> blocks;
  int64_t width = 0;    // Of the residual stream.
  int64_t heads = 0;    // Of attention.
  int64_t classes = 0;  // A language model's vocabulary, or a classifier's labels.
  // The longest sequence that a language model takes, or the tokens that one image makes.
  int64_t max_tokens = 0;
  // The leading tokens that a classifier's head reads: class and distillation tokens.
  int64_t class_tokens = 0;
  // A language model's parts, as plain data; see decoder.h.
  std::shared_ptr<const Decoder> decoder;
  // The one size of image that a classifier takes.
  int64_t image_height = 0;
  int64_t image_width = 0;
  // A classifier's parts, as plain data; see vit.h.
  std::shared_ptr<const Vit> vit;
};

// Opens a folder, or a Hub id in the local cache, as transformers would see it: FP8 weights
// expanded, an adapter merged, stacked experts as one matrix each, and tensors under their usual
// names. Each such tensor is made when it is read.
absl::StatusOr<Checkpoint> OpenModel(const std::filesystem::path& model);

// Recognises the architecture from the config, and checks all tensors' names and shapes together.
// Reads headers only. What we cannot run exactly is refused by name.
absl::StatusOr<Model> DescribeModel(const Checkpoint& checkpoint);

// The same with no tensor checked, so that a checkpoint may have none.
absl::StatusOr<Model> DescribeConfig(const Checkpoint& checkpoint);

// Reads a block's tensors in float32, expanding packed ones.
absl::StatusOr<Weights> LoadWeights(const Checkpoint& checkpoint, const Block& block,
                                    c10::Device device = c10::kCPU);

struct LoadOptions {
  c10::Device device = c10::kCPU;
  // Of matrices and their biases, and so of the activations. Gains and the like stay in float32.
  c10::ScalarType dtype = c10::kFloat;
  bool routed_experts = true;
};
absl::StatusOr<Weights> LoadBlock(const Checkpoint& checkpoint, const Block& block,
                                  const LoadOptions& options);
// Only the weights and biases of one step's layers.
absl::StatusOr<Weights> LoadStep(const Checkpoint& checkpoint, const Step& step,
                                 const LoadOptions& options);

// The outputs of a step's layers, for Step::finish.
std::vector<at::Tensor> ApplyLayers(const Step& step, const Weights& weights,
                                    const at::Tensor& input);

at::Tensor RunBlock(const Block& block, const Weights& weights, const at::Tensor& input);

// The same, with `apply` in the place of ApplyLayers.
using LayerFunction = std::function<decltype(ApplyLayers)>;
at::Tensor RunBlock(const Block& block, const Weights& weights, const at::Tensor& input,
                    const LayerFunction& apply);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_MODEL_H_
