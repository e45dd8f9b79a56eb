#ifndef BEACON_CLIENT_CLI_COMMAND_H_
#define BEACON_CLIENT_CLI_COMMAND_H_

#include <absl/status/status.h>

#include <CLI/CLI.hpp>
#include <functional>
#include <stop_token>

namespace beacon {

// Each Define function declares a command's flags, and returns what to run once they are parsed.
using Command = std::function<absl::Status(const std::stop_token& stop)>;

Command DefineQuantize(CLI::App& app);
Command DefineLayer(CLI::App& app);
Command DefineEval(CLI::App& app);
Command DefineDequantize(CLI::App& app);
Command DefineExport(CLI::App& app);
Command DefineTokenize(CLI::App& app);
Command DefineCheckDevice(CLI::App& app);
Command DefineStatus(CLI::App& app);

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_COMMAND_H_
