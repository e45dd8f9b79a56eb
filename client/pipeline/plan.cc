#include "client/pipeline/plan.h"

#include <algorithm>
#include <set>
#include <utility>

#include "client/export/gguf/tensor_map.h"
#include "client/models/decoder.h"
#include "client/pipeline/experts.h"
#include "client/pipeline/layer_settings.h"
#include "client/pipeline/recipe.h"
#include "client/pipeline/rotation.h"
#include "common/method.h"
#include "common/status.h"

namespace beacon {
namespace {

absl::StatusOr<FormatOpener*> FindFormat(const std::string& name) {
  if (name == "compressed-tensors") return OpenCompressedTensors;
  if (name == "gguf") return OpenGguf;
  if (name == "mlx") return OpenMlx;
  return Invalid("unknown format '", name, "'; use compressed-tensors, gguf or mlx");
}

std::string Describe(const std::optional<SolverOptions>& options) {
  return options ? BitsName(options->levels) + " bits" : "float";
}

void Record(const Linear& layer, const std::optional<SolverOptions>& options, Plan& plan) {
  if (options) {
    plan.solved.emplace(layer.name, *options);
    plan.layout.packed.push_back({layer, *options});
  } else {
    plan.layout.float_layers.push_back(layer.name);
  }
}

absl::StatusOr<std::optional<SolverOptions>> PlanStep(Step& step, bool included,
                                                      LayerSettings& settings, Plan& plan) {
  std::optional<SolverOptions> first_solved;
  std::string first_setting;
  for (Linear& layer : step.layers) {
    ASSIGN_OR_RETURN(const std::optional<SolverOptions> options, settings.For(layer, included));
    if (first_setting.empty()) first_setting = Describe(options);
    if (plan.format->FusesLayers() && Describe(options) != first_setting) {
      return Invalid(step.layers.front().name, " would have ", first_setting, " and ", layer.name,
                     " ", Describe(options), ", but they read one input, and runtimes such as ",
                     "vLLM fuse them; give them one setting");
    }
    if (options && !layer.tied_to.empty() && settings.QuantizesEmbeddings()) {
      layer.name = TiedModule(layer);
    }
    Record(layer, options, plan);
    if (!first_solved) first_solved = options;
  }
  return first_solved;
}

absl::Status PlanTables(LayerSettings& settings, Plan& plan) {
  if (!settings.QuantizesEmbeddings()) return absl::OkStatus();
  const std::string& shared = plan.model.blocks.back().steps.front().layers.front().tied_to;
  for (const Linear& table : plan.model.blocks.front().tables) {
    if (table.WeightName() == shared) continue;
    ASSIGN_OR_RETURN(const std::optional<SolverOptions> options, settings.For(table, true));
    Record(table, options, plan);
  }
  return absl::OkStatus();
}

void ListKeptTensors(Plan& plan) {
  std::set<std::string> replaced;
  if (const auto copy = plan.FindTiedCopy()) replaced.insert(copy->head);
  for (const auto& [layer, options] : plan.solved) replaced.insert(layer + ".weight");
  for (const auto& [name, info] : plan.source.tensors()) {
    if (!replaced.contains(name)) plan.layout.kept.push_back(name);
  }
}

absl::Status OpenFormat(Plan& plan) {
  ASSIGN_OR_RETURN(FormatOpener* const open_format, FindFormat(plan.recipe.format));
  ASSIGN_OR_RETURN(plan.format, open_format(plan.source, plan.model));
  return absl::OkStatus();
}

// Where the head stays tied, a stored copy of the embeddings must not become a second layer.
absl::Status DropTiedCopy(Plan& plan) {
  const Decoder& decoder = *plan.model.decoder;
  if (!decoder.tied_head || !decoder.head.tied_to.empty()) return absl::OkStatus();
  ASSIGN_OR_RETURN(const at::Tensor head, plan.source.Read(decoder.head.WeightName()));
  ASSIGN_OR_RETURN(const at::Tensor embeddings, plan.source.Read(decoder.embedding.WeightName()));
  if (head.dtype() != embeddings.dtype() || !head.equal(embeddings)) return absl::OkStatus();
  plan.source.Hide(decoder.head.WeightName());
  ASSIGN_OR_RETURN(plan.model, DescribeModel(plan.source));
  return OpenFormat(plan);
}

absl::StatusOr<Plan> Make(const Checkpoint& original, Recipe recipe) {
  if (original.IsQuantized()) {
    // The float model would be no way out if its family is refused too.
    RETURN_IF_ERROR(About(original.folder().string(), DescribeConfig(original).status()));
    return Invalid(original.folder().string(), " is already quantized; start from the float model");
  }
  ASSIGN_OR_RETURN(Model model, DescribeModel(original));
  RETURN_IF_ERROR(ResolveRecipe(model, recipe));
  Plan plan{.source = original,
            .model = std::move(model),
            .recipe = std::move(recipe),
            .original = std::make_shared<const Checkpoint>(original)};
  if (plan.recipe.rotate) {
    ASSIGN_OR_RETURN(Rotated rotated, Rotate(original, plan.model, plan.recipe.format != "gguf"));
    plan.source = std::move(rotated.source);
    plan.notes.push_back(std::move(rotated.note));
    ASSIGN_OR_RETURN(plan.model, DescribeModel(plan.source));
  }
  if (plan.recipe.format == "gguf" && gguf::PutInputsInOrder(plan.model, plan.source)) {
    ASSIGN_OR_RETURN(plan.model, DescribeModel(plan.source));
  }
  RETURN_IF_ERROR(OpenFormat(plan));
  ASSIGN_OR_RETURN(LayerSettings settings, LayerSettings::Compile(plan));
  if (const std::optional<gguf::Mix>& mix = settings.mix()) {
    plan.recipe.solver.levels = TraitsOf(mix->base()).levels;
    plan.layout.mix = mix->name();
    plan.layout.mix_file_type = mix->file_type();
  }
  if (settings.QuantizesEmbeddings()) RETURN_IF_ERROR(DropTiedCopy(plan));

  RETURN_IF_ERROR(PlanTables(settings, plan));
  std::vector<Block>& blocks = plan.model.blocks;
  for (Block& block : blocks) {
    const bool included = &block == &blocks.front() ? plan.recipe.include_patch_embedding
                          : &block == &blocks.back()
                              ? plan.recipe.include_head || settings.QuantizesEmbeddings()
                              : true;
    BlockPlan& steps = plan.blocks.emplace_back();
    for (Step& step : block.steps) {
      ASSIGN_OR_RETURN(steps.emplace_back(), PlanStep(step, included, settings, plan));
    }
  }
  RETURN_IF_ERROR(settings.CheckPatternsUsed());
  ListKeptTensors(plan);
  if (plan.layout.packed.empty()) {
    return Invalid(settings.mix() && plan.recipe.exclude.empty()
                       ? "GGUF's types need widths that are multiples of 32, and no layer has one"
                       : "--exclude leaves no layer to quantize");
  }
  if (!settings.open_choices().empty()) {
    plan.recipe.choices = settings.open_choices();
    ASSIGN_OR_RETURN(plan.recipe.choices, GuessChoices(plan));
    return Make(original, plan.recipe);
  }
  RETURN_IF_ERROR(CheckExpertSettings(plan));
  RETURN_IF_ERROR(plan.format->Check(plan.layout));
  return plan;
}

}  // namespace

const SolverOptions* Plan::OptionsOf(const Linear& layer) const {
  const auto found = solved.find(layer.name);
  return found == solved.end() ? nullptr : &found->second;
}

std::vector<Linear> Plan::SolvedTables() const {
  std::vector<Linear> tables;
  for (const PackedLayer& layer : layout.packed) {
    if (layer.linear.role == Role::kEmbedding) tables.push_back(layer.linear);
  }
  return tables;
}

int64_t ChannelsOf(const Step& step) {
  int64_t channels = 0;
  for (const Linear& layer : step.layers) channels += layer.channels;
  return channels;
}

size_t Plan::CalibratedBlocks() const {
  size_t end = blocks.size();
  const auto is_solved = [](const auto& step) { return step.has_value(); };
  while (end > 0 && std::ranges::none_of(blocks[end - 1], is_solved)) --end;
  return end;
}

bool Plan::NeedsFloatStream() const {
  return TraitsOf(recipe.solver.method).needs_calibration && ErrorCorrectionOf(recipe.solver) > 0;
}

int64_t Plan::TokensPerSample() const {
  return model.modality == Modality::kText ? recipe.sequence_length : model.max_tokens;
}

std::optional<TiedCopy> Plan::FindTiedCopy() const {
  if (model.modality != Modality::kText || blocks.back().front() ||
      Member(source.config(), "tie_word_embeddings") != true) {
    return std::nullopt;
  }
  const Linear& head = model.blocks.back().steps.front().layers.front();
  if (!head.tied_to.empty()) return std::nullopt;
  return TiedCopy{head.WeightName(), model.blocks.front().tensors.begin()->first};
}

std::vector<std::string> Plan::TensorsOf(size_t block) const {
  std::vector<std::string> names;
  for (const auto& [name, info] : source.tensors()) {
    size_t owner = 0;
    while (owner + 1 < model.blocks.size() && !model.blocks[owner].tensors.contains(name)) ++owner;
    if (owner == block) names.push_back(name);
  }
  return names;
}

absl::StatusOr<Plan> PlanFor(const Checkpoint& original, Recipe recipe) {
  return CatchExceptions([&] { return Make(original, std::move(recipe)); });
}

absl::StatusOr<Plan> MakePlan(const std::filesystem::path& model_dir, Recipe recipe) {
  ASSIGN_OR_RETURN(const Checkpoint original,
                   CatchExceptions([&] { return OpenModel(model_dir); }));
  return PlanFor(original, std::move(recipe));
}

}  // namespace beacon
