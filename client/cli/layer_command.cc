#include <absl/strings/str_format.h>
#include <absl/time/clock.h>
#include <unistd.h>

#include <cerrno>
#include <memory>

#include "client/cli/command.h"
#include "client/cli/flags.h"
#include "client/pipeline/layer_file.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

struct Flags {
  fs::path job;
  fs::path output;
  SolverOptions solver;
  Service service;
  bool overwrite = false;
};

absl::Status CheckOutput(const Flags& flags) {
  const std::string name = flags.output;
  if (fs::exists(flags.output)) {
    if (!fs::is_regular_file(flags.output)) return Invalid("the output ", name, " is not a file");
    std::error_code no_job;
    if (fs::equivalent(flags.output, flags.job, no_job)) {
      return Invalid("the output ", name, " is the job file; choose another");
    }
    if (!flags.overwrite) {
      return absl::AlreadyExistsError(
          name + " already exists; choose another output, or pass --overwrite");
    }
  }
  if (access(fs::absolute(flags.output).parent_path().c_str(), W_OK) != 0) {
    return absl::ErrnoToStatus(errno, "cannot write " + name);
  }
  return absl::OkStatus();
}

// llama.cpp's grids fix the bits and the groups.
void ApplyGrid(const CLI::App& app, SolverOptions& options) {
  const SolverOptions given = options;
  options = WithGrid(given, given.grid);
  const bool has_bits = app.count("--bits") > 0;
  if (!has_bits && TraitsOf(options.grid).levels == 0) throw CLI::RequiredError("--bits");
  if ((has_bits && given.levels != options.levels) ||
      (given.group_size != 0 && given.group_size != options.group_size)) {
    throw CLI::ValidationError(
        "--grid", absl::StrCat(TraitsOf(options.grid).name, " has ", BitsName(options.levels),
                               " bits in groups of ", options.group_size,
                               "; leave out --bits and --group-size"));
  }
}

absl::Status QuantizeOneLayer(const Flags& flags, const std::stop_token& stop) {
  const absl::Time start = absl::Now();
  InitRuntime(flags.service.embedded.threads);
  RETURN_IF_ERROR(CheckOutput(flags));
  ASSIGN_OR_RETURN(LayerJob job, ReadJobFile(flags.job));
  job.options = flags.solver;

  Console console;
  ASSIGN_OR_RETURN(const Client client, flags.service.Open(console));
  const auto progress = [&](int64_t done, int64_t channels) {
    console.Show("solving", "", static_cast<double>(done) / channels);
  };
  ASSIGN_OR_RETURN(const LayerResult result, client.QuantizeLayer(job, {progress, stop}));
  RETURN_IF_ERROR(WriteResultFile(flags.output, job.options, result.channels));
  for (const std::string& warning : result.notes.warnings) console.Say("warning: " + warning);
  console.Clear();

  absl::PrintF("Quantized %dx%d weights to %s bits in %s.\n", job.weight.size(0),
               job.weight.size(1), BitsName(job.options.levels),
               FormatSeconds(absl::ToDoubleSeconds(absl::Now() - start)));
  const auto percent = [](const at::Tensor& errors) { return 100 * errors.mean().item<double>(); };
  absl::PrintF("  Error:   %.3g%% of a channel's output on average",
               percent(result.channels.errors));
  if (job.options.compare_to_rtn) {
    absl::PrintF(" (round-to-nearest: %.3g%%)", percent(result.channels.rtn_errors));
  }
  absl::PrintF("\n  Result:  %s\n", Printable(flags.output));
  return absl::OkStatus();
}

}  // namespace

Command DefineLayer(CLI::App& app) {
  const auto flags = std::make_shared<Flags>();
  app.add_option("JOB", flags->job, "A safetensors file of weight and calibration")
      ->required()
      ->type_name("");
  app.add_option("-o,--output", flags->output, "The safetensors file to write")
      ->required()
      ->type_name("FILE");
  AddSolverFlags(app, flags->solver);
  AddParsed(app, "--grid", flags->solver.grid, ParseGrid,
            "uniform (default), affine, or a type of llama.cpp's such as Q4_K")
      ->type_name("NAME");
  app.final_callback([flags, &app] { ApplyGrid(app, flags->solver); });
  app.add_flag("--compare-to-rtn", flags->solver.compare_to_rtn,
               "Measure round-to-nearest's error too");
  app.add_flag("--overwrite", flags->overwrite, "Replace the output if it exists");
  flags->service.AddFlags(app);
  app.footer(
      "A job holds weight [channels, inputs] and one of: r (and l); gram (and cross);\n"
      "inputs [rows, inputs] (and float_inputs). The result holds codes, scales,\n"
      "zero_points and errors, and decodes as scale * (code - zero_point).\n"
      "Other grids add offsets, block_scales and block_offsets where they have them.\n\n"
      "Examples:\n"
      "  beacon layer job.safetensors -o result.safetensors --bits 3\n"
      "  beacon layer job.safetensors -o result.safetensors --grid Q4_K\n"
      "  beacon layer job.safetensors -o result.safetensors --bits 1.58 --method beacon");
  return [flags](const std::stop_token& stop) { return QuantizeOneLayer(*flags, stop); };
}

}  // namespace beacon
