#ifndef BEACON_CLIENT_CLI_FLAGS_H_
#define BEACON_CLIENT_CLI_FLAGS_H_

#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <CLI/CLI.hpp>
#include <cstdint>
#include <string>

#include "client/cli/console.h"
#include "client/remote/client.h"
#include "common/options.h"
#include "server/service/embedded.h"

namespace beacon {

// The value, or an exception that makes CLI11 report `flag` as wrong.
template <typename T>
T FlagValue(const std::string& flag, absl::StatusOr<T> parsed) {
  if (!parsed.ok()) throw CLI::ValidationError(flag, std::string(parsed.status().message()));
  return *std::move(parsed);
}

// A flag whose text `parse` turns into the value of `target`.
template <typename T, typename Parse>
CLI::Option* AddParsed(CLI::App& app, const std::string& flag, T& target, Parse parse,
                       const std::string& help) {
  return app.add_option_function<std::string>(
      flag,
      [flag, &target, parse](const std::string& text) { target = FlagValue(flag, parse(text)); },
      help);
}

// A whole number from `low` to `high`.
template <typename T>
CLI::Option* AddCount(CLI::App& app, const std::string& flag, T& target, int64_t low, int64_t high,
                      const std::string& help) {
  return app.add_option(flag, target, help)
      ->check(CLI::Range(low, high).description(""))
      ->type_name("N");
}

// Returns --bits.
CLI::Option* AddSolverFlags(CLI::App& app, SolverOptions& options);
void AddThreadsFlag(CLI::App& app, int& threads);
// Returns --server.
CLI::Option* AddConnectFlags(CLI::App& app, ConnectOptions& options);

void AddDeviceFlag(CLI::App& app, std::string& device);
// The device of that flag. If a GPU is passed over, `console` is told why.
absl::StatusOr<c10::Device> UseDevice(const std::string& name, Console& console, int rank = 0);

// Where jobs are solved: at --server, or else in this process.
struct Service {
  ConnectOptions remote;
  EmbeddedOptions embedded;

  void AddFlags(CLI::App& app);
  // Retries are told to `console`, which must outlive the client.
  absl::StatusOr<Client> Open(Console& console) const;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_FLAGS_H_
