#include "client/cli/flags.h"

#include <utility>

#include "client/pipeline/device.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr char kSolverGroup[] = "Solver";
constexpr char kServerGroup[] = "Server";

}  // namespace

CLI::Option* AddSolverFlags(CLI::App& app, SolverOptions& options) {
  CLI::Option* bits =
      AddParsed(app, "--bits", options.levels, ParseBits, "1.58 (three levels), or 2 to 8")
          ->type_name("B");
  for (CLI::Option* flag :
       {AddParsed(app, "--method", options.method, ParseMethod,
                  "beacon-plus (default), beacon, gptq, gptq-star or rtn")
            ->type_name("NAME"),
        AddCount(app, "--group-size", options.group_size, 0, 1 << 30,
                 "Inputs that share a scale (default: a whole channel)"),
        AddCount(app, "--loops", options.loops, 0, kMaxLoops, "Sweeps over the codes (default 4)"),
        app.add_option("--damping", options.damping,
                       "Default: from 0.1 for beacon-plus, 0.01 for gptq, 0 for beacon")
            ->type_name("X"),
        app.add_option("--error-correction", options.error_correction,
                       "From 0 to 1 (default 0.5 for beacon-plus)")
            ->type_name("X")}) {
    flag->group(kSolverGroup);
  }
  return bits;
}

void AddThreadsFlag(CLI::App& app, int& threads) {
  AddCount(app, "--threads", threads, 1, 1024, "CPU threads (default: all that it may use)");
}

CLI::Option* AddConnectFlags(CLI::App& app, ConnectOptions& options) {
  CLI::Option* server =
      app.add_option("--server", options.targets, "HOST:PORT, or a comma-separated list")
          ->option_text("TARGET")
          ->check([](const std::string& text) { return text.empty() ? "it is empty" : ""; })
          ->group(kServerGroup);
  const auto add_file = [&](const char* flag, std::string& path, const char* help) {
    return app.add_option(flag, path, help)->type_name("FILE");
  };
  for (CLI::Option* flag :
       {app.add_flag("--tls", options.tls, "Use TLS, trusting the system's authorities"),
        add_file("--tls-ca", options.tls_ca_file, "Use TLS, trusting this authority"),
        add_file("--tls-cert", options.tls_cert_file, "Our certificate, for mutual TLS"),
        add_file("--tls-key", options.tls_key_file, "Its private key"),
        app.add_option("--tls-server-name", options.tls_server_name,
                       "The name in the server's certificate")
            ->type_name("NAME"),
        add_file("--token-file", options.token_file, "Holds a bearer token")}) {
    flag->needs(server)->option_text(flag->get_type_name() + " ")->group(kServerGroup);
  }
  return server;
}

void AddDeviceFlag(CLI::App& app, std::string& device) {
  app.add_option("--device", device, "Where the model runs: auto (default), cpu, cuda or cuda:N")
      ->type_name("NAME");
}

absl::StatusOr<c10::Device> UseDevice(const std::string& name, Console& console, int rank) {
  ASSIGN_OR_RETURN(const DeviceChoice choice, ChooseDevice(name, rank));
  if (!choice.why_not_gpu.empty())
    console.Say("warning: the GPU is not used: " + choice.why_not_gpu);
  return choice.device;
}

void Service::AddFlags(CLI::App& app) {
  AddThreadsFlag(app, embedded.threads);
  CLI::Option* server = AddConnectFlags(app, remote);
  app.add_option("--devices", embedded.devices,
                 "The embedded server's: auto (default), cpu or cuda:0,...")
      ->option_text("LIST")
      ->excludes(server)
      ->group(kServerGroup);
}

absl::StatusOr<Client> Service::Open(Console& console) const {
  if (remote.targets.empty()) {
    ASSIGN_OR_RETURN(auto channel, StartEmbeddedServer(embedded));
    return Client(std::move(channel));
  }
  ConnectOptions options = remote;
  options.on_retry = [&console](const std::string& why) { console.Say(why); };
  return Client::Connect(options);
}

}  // namespace beacon
