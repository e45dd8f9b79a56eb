#include "client/pipeline/layer_settings.h"

#include <utility>

#include "client/checkpoint/tensor_names.h"
#include "common/status.h"

namespace beacon {

std::string TiedModule(const Linear& head) { return ModuleOf(head.tied_to); }

absl::StatusOr<LayerSettings> LayerSettings::Compile(const Plan& plan) {
  LayerSettings settings(plan);
  const Recipe& recipe = plan.recipe;
  for (const auto& [pattern, levels] : recipe.layer_bits) {
    ASSIGN_OR_RETURN(NameMatcher matcher, CompilePattern(pattern));
    settings.rules_.push_back({"--layer-bits " + pattern, std::move(matcher), levels});
  }
  for (const std::string& pattern : recipe.exclude) {
    ASSIGN_OR_RETURN(NameMatcher matcher, CompilePattern(pattern));
    settings.rules_.push_back({"--exclude " + pattern, std::move(matcher)});
  }
  if (!recipe.type.empty()) {
    ASSIGN_OR_RETURN(settings.mix_,
                     gguf::Mix::Find(recipe.type, recipe.pure, plan.model, plan.source));
  }
  return settings;
}

bool LayerSettings::QuantizesEmbeddings() const {
  const Recipe& recipe = plan_->recipe;
  return mix_ || plan_->format->QuantizesEmbeddings() ||
         (recipe.target_size > 0 && recipe.format == "gguf");
}

std::optional<int> LayerSettings::LevelsByPattern(const Linear& layer) {
  const bool stays_tied = QuantizesEmbeddings() && !layer.tied_to.empty();
  std::optional<int> levels;
  for (Rule& rule : rules_) {
    if (!rule.matches(layer.name) && !(stays_tied && rule.matches(TiedModule(layer)))) continue;
    rule.used = true;
    levels = rule.levels;
  }
  return levels;
}

absl::StatusOr<std::optional<SolverOptions>> LayerSettings::For(const Linear& layer,
                                                                bool included) {
  const Recipe& recipe = plan_->recipe;
  const bool is_shared = QuantizesEmbeddings() && !layer.tied_to.empty();
  SolverOptions options = recipe.solver;
  options.zero_point_in_range = true;
  options.compare_to_rtn = true;
  // A table reads no input. One that is also the head must not drift toward the head's aim.
  if (layer.role == Role::kEmbedding) options.method = Method::kRtn;
  if (is_shared) options.error_correction = 0;

  const std::optional<int> levels = LevelsByPattern(layer);
  if (!plan_->format->Solves(layer)) return std::nullopt;
  const std::string name = is_shared ? TiedModule(layer) : layer.name;
  const auto take = [&options](const LayerChoice& choice) {
    options.levels = choice.levels;
    options.group_size = choice.group_size;
    options = WithGrid(options, choice.grid);
  };
  if (levels) {
    options.levels = *levels;
  } else if (recipe.choices.contains(name)) {
    take(recipe.choices.at(name));
  } else if (!included) {
    return std::nullopt;
  } else if (recipe.target_size > 0) {
    const std::vector<LayerChoice> candidates =
        plan_->format->Candidates(layer.inputs, options.group_size);
    if (candidates.empty()) return std::nullopt;
    take(open_choices_[name] = candidates.front());
  } else if (mix_) {
    const std::optional<Grid> grid = mix_->GridOf(layer);
    if (!grid) return std::nullopt;
    options = WithGrid(options, *grid);
  }
  if (options.levels == 0) return std::nullopt;

  RETURN_IF_ERROR(About(layer.name, plan_->format->Restrict(layer, options)));
  if (recipe.revision > 1) plan_->format->Refine(layer, options);
  RETURN_IF_ERROR(About(layer.name, CheckOptions(options, layer.inputs)));
  return options;
}

absl::Status LayerSettings::CheckPatternsUsed() const {
  for (const Rule& rule : rules_) {
    if (rule.used) continue;
    return Invalid(rule.flag, " matches no layer; --dry-run lists them, with names such as ",
                   plan_->model.blocks.at(1).steps.front().layers.front().name);
  }
  return absl::OkStatus();
}

}  // namespace beacon
