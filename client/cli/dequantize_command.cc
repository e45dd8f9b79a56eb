#include <absl/strings/str_format.h>

#include <memory>

#include "client/cli/command.h"
#include "client/cli/flags.h"
#include "client/export/dequantize.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

absl::StatusOr<c10::ScalarType> ParseDtype(const std::string& name) {
  if (name == "float32") return c10::kFloat;
  if (name == "float16") return c10::kHalf;
  if (name == "bfloat16") return c10::kBFloat16;
  return Invalid("use float32, float16 or bfloat16, not '", name, "'");
}

}  // namespace

Command DefineDequantize(CLI::App& app) {
  const auto options = std::make_shared<DequantizeOptions>();
  app.add_option("MODEL_DIR", options->model, "A packed model")->required()->type_name("");
  app.add_option("-o,--output", options->output, "The folder to make")
      ->required()
      ->type_name("DIR");
  AddParsed(app, "--dtype", options->dtype, ParseDtype,
            "float32, float16 or bfloat16 (default: the source model's)")
      ->type_name("NAME");
  app.add_flag("--overwrite", options->overwrite, "Replace a model at the output");
  app.footer("Example:\n  beacon dequantize deit-2bit -o deit-2bit-float");
  return [options](const std::stop_token& stop) {
    InitRuntime();
    options->stop = stop;
    RETURN_IF_ERROR(Dequantize(*options));
    absl::PrintF("The float model is in %s\n", Printable(options->output));
    return absl::OkStatus();
  };
}

}  // namespace beacon
