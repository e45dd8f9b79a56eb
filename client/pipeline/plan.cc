#include "client/pipeline/plan.h"

#include <algorithm>
#include <set>
#include <utility>

#include "client/pipeline/pattern.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int kFloatLevels = 0;

absl::StatusOr<FormatOpener*> FindFormat(const std::string& name) {
  if (name == "compressed-tensors") return OpenCompressedTensors;
  if (name == "gguf") return OpenGguf;
  return Invalid("unknown format '", name, "'; use compressed-tensors or gguf");
}

// Gives the layers that a pattern matches a number of levels.
struct Rule {
  std::string flag;
  NameMatcher matches;
  int levels = kFloatLevels;
  bool used = false;
};

absl::StatusOr<std::vector<Rule>> CompileRules(const Recipe& recipe) {
  std::vector<Rule> rules;
  for (const auto& [pattern, levels] : recipe.layer_bits) {
    ASSIGN_OR_RETURN(NameMatcher matcher, CompilePattern(pattern));
    rules.push_back({"--layer-bits " + pattern, std::move(matcher), levels});
  }
  for (const std::string& pattern : recipe.exclude) {
    ASSIGN_OR_RETURN(NameMatcher matcher, CompilePattern(pattern));
    rules.push_back({"--exclude " + pattern, std::move(matcher)});
  }
  return rules;
}

int LevelsOf(const Linear& layer, int levels, std::vector<Rule>& rules) {
  for (Rule& rule : rules) {
    if (!rule.matches(layer.name)) continue;
    rule.used = true;
    levels = rule.levels;
  }
  return levels;
}

std::string Describe(int levels) {
  return levels == kFloatLevels ? "float" : BitsName(levels) + " bits";
}

absl::StatusOr<std::optional<SolverOptions>> PlanStep(const Plan& plan, const Step& step,
                                                      int default_levels,
                                                      std::vector<Rule>& rules) {
  const Linear& first = step.layers.front();
  SolverOptions options = plan.recipe.solver;
  options.levels = LevelsOf(first, default_levels, rules);
  for (const Linear& layer : step.layers) {
    if (const int levels = LevelsOf(layer, default_levels, rules); levels != options.levels) {
      return Invalid(first.name, " would have ", Describe(options.levels), " and ", layer.name, " ",
                     Describe(levels), ", but they read one input, and runtimes such as vLLM ",
                     "fuse them; give them one setting");
    }
  }
  if (options.levels == kFloatLevels) return std::nullopt;
  options.zero_point_in_range = true;
  options.compare_to_rtn = true;
  RETURN_IF_ERROR(About(first.name, plan.format->Restrict(first, options)));
  RETURN_IF_ERROR(About(first.name, CheckOptions(options, first.inputs)));
  return options;
}

absl::Status ResolveRecipe(const Model& model, Recipe& recipe) {
  if (recipe.samples < 1 || recipe.samples > kMaxSamples) {
    return Invalid("--samples must be from 1 to ", kMaxSamples, ", not ", recipe.samples);
  }
  if (recipe.tune_samples < 0 || recipe.tune_samples > kMaxSamples) {
    return Invalid("--tune-samples must be at most ", kMaxSamples, ", not ", recipe.tune_samples);
  }
  if (recipe.tune_epochs < 0 || recipe.tune_epochs > kMaxTuneEpochs) {
    return Invalid("--tune-epochs must be from 0 to ", kMaxTuneEpochs, ", not ",
                   recipe.tune_epochs);
  }
  // The paper's method corrects errors only when asked to.
  if (recipe.solver.method == Method::kBeacon && !recipe.solver.error_correction) {
    recipe.solver.error_correction = 0;
  }
  const bool is_text = model.modality == Modality::kText;
  if (recipe.tune_samples == 0) recipe.tune_samples = is_text ? recipe.samples : kDefaultTuneImages;
  if (!is_text) {
    recipe.sequence_length = 0;
    return absl::OkStatus();
  }
  if (recipe.include_patch_embedding) return Invalid("a language model has no patch embedding");
  if (recipe.sequence_length == 0) {
    recipe.sequence_length = std::min(kDefaultSequenceLength, model.max_tokens);
  }
  return CheckSequenceLength(model, recipe.sequence_length);
}

Layout MakeLayout(const Plan& plan) {
  Layout layout;
  std::set<std::string> replaced;
  if (const auto copy = plan.FindTiedCopy()) replaced.insert(copy->head);
  for (size_t b = 0; b < plan.blocks.size(); ++b) {
    for (size_t s = 0; s < plan.blocks[b].size(); ++s) {
      for (const Linear& layer : plan.model.blocks[b].steps[s].layers) {
        if (const auto& options = plan.blocks[b][s]) {
          layout.packed.push_back({layer, *options});
          replaced.insert(layer.name + ".weight");
        } else {
          layout.float_layers.push_back(layer.name);
        }
      }
    }
  }
  for (const auto& [name, info] : plan.source.tensors()) {
    if (!replaced.contains(name)) layout.kept.push_back(name);
  }
  return layout;
}

absl::StatusOr<Plan> Make(const std::filesystem::path& model_dir, Recipe recipe) {
  ASSIGN_OR_RETURN(Checkpoint source, OpenModel(model_dir));
  if (source.IsQuantized()) {
    return Invalid(model_dir.string(), " is already quantized; start from the float model");
  }
  ASSIGN_OR_RETURN(Model model, DescribeModel(source));
  RETURN_IF_ERROR(ResolveRecipe(model, recipe));
  ASSIGN_OR_RETURN(std::vector<Rule> rules, CompileRules(recipe));

  ASSIGN_OR_RETURN(FormatOpener* const open_format, FindFormat(recipe.format));
  ASSIGN_OR_RETURN(std::shared_ptr<const Format> format, open_format(source, model));

  Plan plan{std::move(source), std::move(model), std::move(recipe), std::move(format)};
  const std::vector<Block>& blocks = plan.model.blocks;
  for (const Block& block : blocks) {
    const bool included = &block == &blocks.front()  ? plan.recipe.include_patch_embedding
                          : &block == &blocks.back() ? plan.recipe.include_head
                                                     : true;
    const int levels = included ? plan.recipe.solver.levels : kFloatLevels;
    BlockPlan& steps = plan.blocks.emplace_back();
    for (const Step& step : block.steps) {
      ASSIGN_OR_RETURN(steps.emplace_back(), PlanStep(plan, step, levels, rules));
    }
  }
  for (const Rule& rule : rules) {
    if (rule.used) continue;
    return Invalid(rule.flag, " matches no layer; --dry-run lists them, with names such as ",
                   blocks.at(1).steps.front().layers.front().name);
  }
  plan.layout = MakeLayout(plan);
  if (plan.layout.packed.empty()) return Invalid("--exclude leaves no layer to quantize");
  return plan;
}

}  // namespace

absl::Status CheckSequenceLength(const Model& model, int64_t tokens) {
  if (tokens >= 1 && tokens <= model.max_tokens) return absl::OkStatus();
  return Invalid("--sequence-length must be from 1 to the model's context of ", model.max_tokens,
                 ", not ", tokens);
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
  return recipe.solver.method != Method::kRtn && ErrorCorrectionOf(recipe.solver) > 0;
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

absl::StatusOr<Plan> MakePlan(const std::filesystem::path& model_dir, Recipe recipe) {
  return CatchExceptions([&] { return Make(model_dir, std::move(recipe)); });
}

}  // namespace beacon
