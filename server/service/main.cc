#include <absl/time/time.h>

#include <CLI/CLI.hpp>
#include <iostream>
#include <string>

#include "common/runtime.h"
#include "common/status.h"
#include "server/service/self_test.h"
#include "server/service/server.h"

namespace beacon {
namespace {

constexpr char kExamples[] = R"(Examples:
  beacon-server
  beacon-server --devices cuda:0,cuda:1 --self-test
  beacon-server --listen [::]:50051 --metrics-listen [::]:9464 \
      --tls-cert tls.crt --tls-key tls.key --token-file tokens)";

void AddDuration(CLI::App& app, const std::string& name, absl::Duration& value,
                 const std::string& help) {
  const auto parse = [name, &value](const std::string& text) {
    if (!absl::ParseDuration(text, &value) || value < absl::Milliseconds(10) ||
        value > absl::Hours(24)) {
      throw CLI::ValidationError(name, "give a time from 10ms to 24h, such as 90s or 5m");
    }
  };
  app.add_option_function<std::string>(name, parse, help)
      ->type_name("TIME")
      ->default_str(absl::FormatDuration(value));
}

void AddCapacityFlags(CLI::App& app, BackendOptions& backend) {
  app.add_option("--devices", backend.devices,
                 "auto (every GPU, or else the CPU), gpus, cpu, or a list such as cuda:0,cuda:1")
      ->capture_default_str();
  app.add_option("--gpu-memory-fraction", backend.gpu_memory_fraction,
                 "The part of each GPU's free memory that jobs may use")
      ->envname("BEACON_GPU_MEMORY_FRACTION")
      ->capture_default_str();
  app.add_option("--threads", backend.threads, "CPU threads (default: the CPU quota)")
      ->check(CLI::Range(1, 1024));
  const auto parse_budget = [&backend](const std::string& text) {
    const absl::StatusOr<int64_t> bytes = ParseBytes(text);
    if (!bytes.ok()) {
      throw CLI::ValidationError("--memory-budget", std::string(bytes.status().message()));
    }
    backend.memory_budget_bytes = *bytes;
  };
  app.add_option_function<std::string>(
         "--memory-budget", parse_budget,
         "Memory for jobs, such as 8GiB (default: most of the memory limit)")
      ->type_name("SIZE");
  app.add_option("--max-queued-jobs", backend.max_queued_jobs, "Jobs that may wait for memory")
      ->check(CLI::Range(0, 4096))
      ->capture_default_str();
  AddDuration(app, "--stall-timeout", backend.stall_timeout,
              "Drop a client that stops sending or reading for this long");
  AddDuration(app, "--progress-interval", backend.progress_interval,
              "The longest silence on a job's stream");
}

void AddSecurityFlags(CLI::App& app, SecurityOptions& security) {
  const auto add_file = [&](const char* name, std::string& path, const char* help) {
    app.add_option(name, path, help)->check(CLI::ExistingFile.description(""))->type_name("FILE");
  };
  add_file("--tls-cert", security.tls.certificate, "Serve TLS with this PEM certificate chain");
  add_file("--tls-key", security.tls.key, "The certificate's PEM key");
  add_file("--tls-client-ca", security.tls.authorities,
           "Demand client certificates signed by these authorities");
  add_file("--token-file", security.token_file, "Demand one of these bearer tokens, one a line");
  app.add_flag("--insecure", security.insecure,
               "Allow listening beyond loopback without TLS and credentials");
}

int Main(int argc, char** argv) {
  CLI::App app("Quantizes the weights of neural network layers, as a gRPC service.",
               "beacon-server");
  app.footer(kExamples);
  app.set_version_flag("--version", Version());
  ServerOptions options;
  app.add_option("--listen", options.listen, "Where to serve gRPC")
      ->type_name("HOST:PORT")
      ->capture_default_str();
  app.add_option("--metrics-listen", options.metrics_listen,
                 "Where to serve /metrics, /livez and /readyz")
      ->type_name("HOST:PORT")
      ->default_str(HostPort{"127.0.0.1", kDefaultMetricsPort}.ToString());
  AddCapacityFlags(app, options.backend);
  AddDuration(app, "--drain-timeout", options.drain_timeout,
              "How long accepted jobs may go on after SIGTERM");
  AddSecurityFlags(app, options.security);
  std::string log_format = "text";
  app.add_option("--log-format", log_format, "The form of log lines")
      ->check(CLI::IsMember({"text", "json"}))
      ->capture_default_str();
  bool self_test = false;
  app.add_flag("--self-test", self_test,
               "Check each device against the CPU, print its speed and exit");
  CLI11_PARSE(app, argc, argv);
  options.backend.log = log_format == "json" ? LogFormat::kJson : LogFormat::kText;

  const absl::Status status =
      self_test ? RunSelfTest(options.backend.devices, options.backend.threads, std::cout)
                : RunServer(options);
  if (!status.ok()) std::cerr << "beacon-server: " << status.message() << "\n";
  return status.ok() ? 0 : 1;
}

}  // namespace
}  // namespace beacon

int main(int argc, char** argv) {
  try {
    return beacon::Main(argc, argv);
  } catch (const std::exception& error) {
    std::cerr << "beacon-server: " << beacon::StatusFromException(error).message() << "\n";
    return 1;
  }
}
