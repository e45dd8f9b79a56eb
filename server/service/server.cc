#include "server/service/server.h"

#include <absl/time/clock.h>
#include <grpc/support/log.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <csignal>
#include <cstdlib>
#include <memory>
#include <vector>

#include "common/runtime.h"
#include "common/status.h"
#include "server/service/http_endpoints.h"
#include "server/service/service.h"

namespace beacon {
namespace {

// Holds back the signals that ask for a stop, in this thread and in all that it starts.
class StopSignals {
 public:
  StopSignals() {
    sigemptyset(&signals_);
    sigaddset(&signals_, SIGTERM);
    sigaddset(&signals_, SIGINT);
    pthread_sigmask(SIG_BLOCK, &signals_, nullptr);
    // A log reader that has gone must not take the server with it.
    std::signal(SIGPIPE, SIG_IGN);
  }

  bool ArriveWithin(absl::Duration time) const {
    const timespec timeout = absl::ToTimespec(time);
    return sigtimedwait(&signals_, nullptr, &timeout) > 0;
  }

 private:
  sigset_t signals_{};
};

absl::StatusOr<HostPort> StartHttp(const std::optional<std::string>& listen,
                                   const std::shared_ptr<const Backend>& backend) {
  if (listen) {
    ASSIGN_OR_RETURN(const HostPort address, ParseHostPort(*listen));
    return ServeHttpEndpoints(address, backend);
  }
  absl::StatusOr<HostPort> usual = ServeHttpEndpoints({"127.0.0.1", kDefaultMetricsPort}, backend);
  if (usual.ok()) return usual;
  return ServeHttpEndpoints({"127.0.0.1", 0}, backend);
}

// gRPC's own messages, such as a failed handshake, must not break a log of JSON lines.
void LogGrpcAsJson(gpr_log_func_args* entry) {
  Log(LogFormat::kJson, "grpc", {{"message", entry->message}});
}

// Leaves in `address` the port that it got.
absl::StatusOr<std::unique_ptr<grpc::Server>> StartGrpc(
    std::string& address, const std::shared_ptr<grpc::ServerCredentials>& credentials,
    QuantizerService& service) {
  std::optional<HostPort> tcp;
  if (!address.starts_with("unix:")) {
    ASSIGN_OR_RETURN(tcp, ParseHostPort(address));
    address = tcp->ToString();
  }
  grpc::EnableDefaultHealthCheckService(true);
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();
  grpc::ServerBuilder builder;
  service.AddTo(builder);
  // Otherwise a second server on the same port would silently share its connections.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  int port = 0;
  builder.AddListeningPort(address, credentials, &port);
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (server == nullptr) {
    return absl::UnavailableError(
        absl::StrCat("cannot listen on ", address, "; is it taken? Choose another --listen"));
  }
  if (tcp) address = HostPort{tcp->host, port}.ToString();
  server->GetHealthCheckService()->SetServingStatus(v1::Quantizer::service_full_name(), true);
  return server;
}

void LogStart(const std::string& address, const HostPort& http, const Backend& backend) {
  std::vector<std::string> devices;
  for (const DeviceState& state : backend.workers.Devices()) {
    devices.push_back(state.spec.device.str());
  }
  Log(backend.options.log, "listening",
      {{"address", address},
       {"metrics", http.ToString()},
       {"version", Version()},
       {"devices", devices},
       {"threads", backend.options.threads},
       {"memory_budget", FormatBytes(backend.options.memory_budget_bytes)}});
}

void Drain(grpc::Server& server, Backend& backend, const StopSignals& signals,
           absl::Duration timeout) {
  server.GetHealthCheckService()->Shutdown();
  backend.admission.Close();
  Log(backend.options.log, "draining", {{"jobs", backend.jobs.List().size()}});
  const absl::Time deadline = absl::Now() + timeout;
  while (!backend.jobs.List().empty() && absl::Now() < deadline) {
    if (signals.ArriveWithin(absl::Milliseconds(20))) break;
  }
  const size_t abandoned = backend.jobs.List().size();
  // The last statuses need a moment to leave; whatever is still running is then cancelled.
  server.Shutdown(absl::ToChronoTime(absl::Now() + absl::Milliseconds(500)));
  Log(backend.options.log, "stopped", {{"jobs_abandoned", abandoned}});
}

}  // namespace

absl::Status RunServer(const ServerOptions& options) {
  const StopSignals signals;
  InitRuntime(options.backend.threads);
  if (options.backend.log == LogFormat::kJson) gpr_set_log_function(LogGrpcAsJson);
  if (!options.listen.starts_with("unix:")) RETURN_IF_ERROR(ParseHostPort(options.listen).status());
  RETURN_IF_ERROR(CheckExposure(options.listen, options.security));
  ASSIGN_OR_RETURN(const auto credentials, MakeServerCredentials(options.security));
  ASSIGN_OR_RETURN(const std::shared_ptr<Backend> backend, Backend::Create(options.backend));

  QuantizerService service(*backend, options.security.token_file);
  std::string address = options.listen;
  ASSIGN_OR_RETURN(const auto server, StartGrpc(address, credentials, service));
  ASSIGN_OR_RETURN(const HostPort http, StartHttp(options.metrics_listen, backend));
  LogStart(address, http, *backend);

  while (!signals.ArriveWithin(absl::Seconds(1))) {
    if (const absl::Status hung = backend->workers.CheckNotHung(); !hung.ok()) {
      Log(options.backend.log, "device_hung", {{"error", std::string(hung.message())}});
      // A hung worker cannot be joined. Ending at once sends its clients to other replicas.
      std::_Exit(EXIT_FAILURE);
    }
    if (!backend->Alive()) server->GetHealthCheckService()->Shutdown();
  }
  Drain(*server, *backend, signals, options.drain_timeout);
  return absl::OkStatus();
}

}  // namespace beacon
