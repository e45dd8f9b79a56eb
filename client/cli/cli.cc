#include "client/cli/cli.h"

#include <iostream>
#include <map>

#include "client/cli/command.h"
#include "client/cli/console.h"
#include "client/cli/signals.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

struct Entry {
  const char* name;
  const char* summary;
  Command (*define)(CLI::App&);
};

constexpr Entry kCommands[] = {
    {"quantize", "Quantize a model", DefineQuantize},
    {"eval", "Measure a model's perplexity or accuracy, and its KL to a reference", DefineEval},
    {"dequantize", "Expand a packed model into an ordinary float folder", DefineDequantize},
    {"layer", "Quantize one weight matrix from a job file", DefineLayer},
    {"export", "Write a model from layers that another program has solved", DefineExport},
    {"tokenize", "Print the calibration windows of some data as token ids", DefineTokenize},
    {"check-device", "Check and time a GPU on a small model, beside the CPU", DefineCheckDevice},
    {"status", "Show a server's devices and jobs", DefineStatus},
};

}  // namespace

int RunCli(int argc, char** argv) {
  CLI::App app("Beacon quantizes a neural network's weights to 1.58-8 bits.", "beacon");
  app.set_version_flag("--version", "beacon " + Version());
  app.require_subcommand(0, 1);
  app.get_formatter()->column_width(32);
  std::map<const CLI::App*, Command> commands;
  for (const Entry& entry : kCommands) {
    CLI::App* command = app.add_subcommand(entry.name, entry.summary);
    commands[command] = entry.define(*command);
  }
  app.footer(
      "Examples:\n"
      "  beacon quantize my-model -o my-model-4bit --bits 4 --calibration text.txt\n"
      "  beacon eval my-model-4bit --data held-out.txt --reference my-model\n"
      "  beacon quantize --help");
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }
  if (app.get_subcommands().empty()) {
    std::cerr << app.help();
    return 2;
  }

  const Command& command = commands.at(app.get_subcommands().front());
  const absl::Status status = CatchExceptions([&] { return command(StopOnSignals()); });
  if (status.ok()) return 0;
  if (StoppingSignal() != 0) return 128 + StoppingSignal();
  std::cerr << "beacon: " << Printable(std::string(status.message())) << "\n";
  return 1;
}

}  // namespace beacon
