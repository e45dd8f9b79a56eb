#include <absl/strings/str_format.h>

#include <memory>

#include "client/cli/command.h"
#include "client/cli/flags.h"
#include "client/export/stored/dequantize.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {

Command DefineDequantize(CLI::App& app) {
  const auto options = std::make_shared<DequantizeOptions>();
  app.add_option("MODEL", options->model, "A compressed-tensors or MLX folder, or a .gguf file")
      ->required()
      ->type_name("");
  app.add_option("-o,--output", options->output, "The folder to make")
      ->required()
      ->type_name("DIR");
  AddParsed(app, "--dtype", options->dtype, ParseDtype,
            "float32, float16 or bfloat16 (default: the source model's; float32 from GGUF)")
      ->type_name("NAME");
  app.add_flag("--overwrite", options->overwrite, "Replace a model at the output");
  app.footer(
      "Examples:\n"
      "  beacon dequantize deit-2bit -o deit-2bit-float\n"
      "  beacon dequantize llama-Q4_K_M.gguf -o llama-float --dtype bfloat16");
  return [options](const std::stop_token& stop) {
    InitRuntime();
    options->stop = stop;
    options->warn = [](const std::string& warning) { Console().Say("warning: " + warning); };
    RETURN_IF_ERROR(Dequantize(*options));
    absl::PrintF("The float model is in %s\n", Printable(options->output));
    return absl::OkStatus();
  };
}

}  // namespace beacon
