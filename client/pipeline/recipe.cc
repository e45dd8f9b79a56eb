#include "client/pipeline/recipe.h"

#include <absl/strings/ascii.h>

#include <algorithm>

#include "client/pipeline/report.h"
#include "client/pipeline/solve_layers.h"
#include "common/method.h"
#include "common/status.h"

namespace beacon {
namespace {

absl::Status ResolveFormat(const Model& model, Recipe& recipe) {
  if (recipe.target_size < 0) return Invalid("--target-size is negative");
  if (recipe.target_size > 0 && !TraitsOf(recipe.solver.method).takes_groups) {
    return Invalid("--target-size chooses among grouped scales; use beacon-plus, gptq or rtn");
  }
  if (recipe.target_size > 0 && recipe.format == "gguf" && recipe.solver.group_size != 0) {
    return Invalid(
        "--target-size chooses GGUF's types, which have their own groups; leave out --group-size");
  }
  if (recipe.type.empty()) {
    if (recipe.pure) return Invalid("--pure needs --type");
  } else {
    if (model.modality != Modality::kText) {
      return Invalid("--type names llama.cpp's types, which are for language models; use --bits");
    }
    if (recipe.target_size > 0) return Invalid("give only one of --type and --target-size");
    if (recipe.solver.group_size != 0) {
      return Invalid("a type has its own groups; leave out --group-size, or use --bits");
    }
    if (recipe.format != "gguf" && recipe.format != Recipe().format) {
      return Invalid("--type makes a GGUF file; for --format ", recipe.format, " use --bits");
    }
    recipe.format = "gguf";
    absl::AsciiStrToUpper(&recipe.type);
  }
  if (recipe.symmetric) {
    if (recipe.format != Recipe().format) {
      return Invalid("--symmetric is for compressed-tensors, not ", recipe.format);
    }
    recipe.solver.centred_zero_point = true;
  }
  return absl::OkStatus();
}

absl::Status ResolveResidualCorrection(Recipe& recipe) {
  const bool possible = TraitsOf(recipe.solver.method).serves_model &&
                        ErrorCorrectionOf(recipe.solver) > 0 && recipe.revision > 1;
  if (recipe.residual_correction.value_or(false) && !possible) {
    return Invalid("--residual-correction needs beacon-plus with error correction");
  }
  recipe.residual_correction = recipe.residual_correction.value_or(possible);
  return absl::OkStatus();
}

}  // namespace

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
  if (TraitsOf(recipe.solver.method).needs_square_cross && !recipe.solver.error_correction) {
    recipe.solver.error_correction = 0;
  }
  RETURN_IF_ERROR(ResolveFormat(model, recipe));
  RETURN_IF_ERROR(ResolveResidualCorrection(recipe));
  if (recipe.tune_codes.value_or(false) && recipe.tune_epochs == 0) {
    return Invalid("--tune-codes needs --tune-epochs");
  }
  recipe.tune_codes = recipe.tune_codes.value_or(recipe.tune_epochs > 0 && recipe.revision > 1 &&
                                                 TraitsOf(recipe.solver.method).serves_model);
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

absl::Status CheckSequenceLength(const Model& model, int64_t tokens) {
  if (tokens >= 1 && tokens <= model.max_tokens) return absl::OkStatus();
  return Invalid("--sequence-length must be from 1 to the model's context of ", model.max_tokens,
                 ", not ", tokens);
}

Json ToJson(const Recipe& recipe) {
  // Naming every field stops the build when one is added, until it is listed below. Otherwise a run
  // could be resumed under another value of it.
  const auto& [solver, format, samples, sequence_length, exclude, layer_bits, include_head,
               include_patch_embedding, tune_epochs, tune_samples, type, pure, target_size, rotate,
               symmetric, residual_correction, forward_type, revision, choices_by_the_run,
               tune_codes, integer_products] = recipe;
  const auto& [method, levels, loops, group_size, damping, error_correction, in_range_by_the_plan,
               centred_zero_point, scale_type_by_the_format, compare_by_the_plan, grid] = solver;
  std::vector<std::string> patterns;
  patterns.reserve(layer_bits.size());
  for (const LayerBits& rule : layer_bits) {
    patterns.push_back(absl::StrCat(rule.pattern, "=", BitsName(rule.levels)));
  }
  return {{"method", MethodName(method)},
          {"bits", Json::parse(BitsName(levels))},
          {"format", format},
          {"group_size", group_size},
          {"loops", loops},
          {"damping", DampingOf(solver)},
          {"error_correction", ErrorCorrectionOf(solver)},
          {"samples", samples},
          {"sequence_length", sequence_length},
          {"exclude", exclude},
          {"layer_bits", patterns},
          {"include_head", include_head},
          {"include_patch_embedding", include_patch_embedding},
          {"tune_epochs", tune_epochs},
          {"tune_samples", tune_samples},
          {"type", type},
          {"pure", pure},
          {"target_size", target_size},
          {"rotate", rotate},
          {"symmetric", symmetric || centred_zero_point},
          {"grid", TraitsOf(grid).name},
          {"residual_correction", residual_correction.value_or(false)},
          {"forward_type", integer_products              ? "int16"
                           : forward_type == c10::kFloat ? "float32"
                           : forward_type == c10::kHalf  ? "float16"
                                                         : "bfloat16"},
          {"damping_follows_data", DampingFollowsData(recipe)},
          {"tune_codes", tune_codes.value_or(false)},
          {"revision", revision}};
}

Recipe RecipeOfRevision(Recipe recipe, int revision) {
  if (revision < recipe.revision) {
    recipe.residual_correction = recipe.tune_codes = std::nullopt;
    recipe.integer_products = false;
  }
  recipe.revision = revision;
  return recipe;
}

Json RecipeKeysOfRevision1() { return ToJson(Recipe{.revision = 1}); }

}  // namespace beacon
