#include "client/cli/recipe_flags.h"

#include "client/cli/flags.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

absl::StatusOr<LayerBits> ParseLayerBits(const std::string& text) {
  const size_t equals = text.rfind('=');
  if (equals == std::string::npos) return Invalid("'", text, "' is not PATTERN=BITS");
  ASSIGN_OR_RETURN(const int levels, ParseBits(text.substr(equals + 1)));
  return LayerBits{text.substr(0, equals), levels};
}

}  // namespace

std::vector<const CLI::Option*> AddSizeFlags(CLI::App& app, Recipe& recipe) {
  CLI::Option* bits = AddSolverFlags(app, recipe.solver);
  CLI::Option* type =
      app.add_option("--type", recipe.type, "A GGUF file of llama.cpp's mix, such as Q4_K_M")
          ->option_text("TYPE")
          ->check([](const std::string& text) { return text.empty() ? "it is empty" : ""; })
          ->excludes(bits);
  const auto parse_target = [](const std::string& text) -> absl::StatusOr<int64_t> {
    ASSIGN_OR_RETURN(const int64_t bytes, ParseBytes(text));
    if (bytes == 0) return Invalid("it must be above 0");
    return bytes;
  };
  CLI::Option* target = AddParsed(app, "--target-size", recipe.target_size, parse_target,
                                  "The best model whose weights fit in this, such as 4.5GiB")
                            ->option_text("SIZE")
                            ->excludes(bits, type);
  app.add_flag("--pure", recipe.pure, "Give every layer of the blocks the mix's base type");
  app.add_option("--format", recipe.format, "compressed-tensors (default), gguf or mlx")
      ->type_name("NAME")
      ->each([type](const std::string& name) {
        if (name != "gguf" && !type->empty()) {
          throw CLI::ValidationError("--type makes a GGUF file; for this format use --bits");
        }
      });
  app.add_flag("--symmetric", recipe.symmetric,
               "Store no zero points, as vLLM's 8-bit kernel wants");
  return {bits, type, target};
}

void AddPlanFlags(CLI::App& app, Recipe& recipe) {
  const auto set_layer_bits = [&recipe](const std::vector<std::string>& texts) {
    for (const std::string& text : texts) {
      recipe.layer_bits.push_back(FlagValue("--layer-bits", ParseLayerBits(text)));
    }
  };
  for (CLI::Option* flag :
       {app.add_option("--exclude", recipe.exclude, "Leave matching layers in float")
            ->type_name("PATTERN")
            ->allow_extra_args(false),
        app.add_option_function<std::vector<std::string>>("--layer-bits", set_layer_bits,
                                                          "Other bits for matching layers")
            ->type_name("PATTERN=B")
            ->allow_extra_args(false),
        app.add_flag("--rotate", recipe.rotate,
                     "Rotate the weights first: better, but adapters no longer fit"),
        app.add_flag("--include-head", recipe.include_head, "Quantize the output head too"),
        app.add_flag("--include-patch-embedding", recipe.include_patch_embedding,
                     "Quantize a vision model's patch embedding too"),
        app.add_flag_function(
            "--residual-correction,!--no-residual-correction",
            [&recipe](int64_t count) { recipe.residual_correction = count > 0; },
            "Let layers undo the residual stream's error (default)"),
        AddCount(app, "--tune-epochs", recipe.tune_epochs, 0, kMaxTuneEpochs,
                 "Then train toward the float model (default 0)"),
        app.add_flag_function(
            "--tune-codes,!--no-tune-codes",
            [&recipe](int64_t count) { recipe.tune_codes = count > 0; },
            "Let tuning move codes (default with beacon-plus)"),
        AddCount(app, "--tune-samples", recipe.tune_samples, 1, kMaxSamples,
                 "Default: --samples for text, up to 1024 images")}) {
    flag->group("Plan");
  }
}

}  // namespace beacon
