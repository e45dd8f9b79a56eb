#include "server/service/embedded.h"

#include <grpcpp/channel.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <chrono>
#include <utility>

#include "common/status.h"
#include "server/service/backend.h"
#include "server/service/service.h"

namespace beacon {
namespace {

class EmbeddedServer {
 public:
  explicit EmbeddedServer(std::unique_ptr<Backend> backend)
      : backend_(std::move(backend)), service_(*backend_) {
    grpc::ServerBuilder builder;
    service_.AddTo(builder);
    server_ = builder.BuildAndStart();
    channel_ = server_->InProcessChannel({});
  }
  EmbeddedServer(const EmbeddedServer&) = delete;
  EmbeddedServer& operator=(const EmbeddedServer&) = delete;
  ~EmbeddedServer() { server_->Shutdown(std::chrono::system_clock::now()); }

  grpc::Channel* channel() const { return channel_.get(); }

 private:
  std::unique_ptr<Backend> backend_;
  QuantizerService service_;
  std::unique_ptr<grpc::Server> server_;
  std::shared_ptr<grpc::Channel> channel_;
};

}  // namespace

absl::StatusOr<std::shared_ptr<grpc::Channel>> StartEmbeddedServer(const EmbeddedOptions& options) {
  BackendOptions settings{.devices = options.devices,
                          .threads = options.threads,
                          .memory_budget_bytes = options.memory_budget_bytes};
  if (options.gpu_memory_fraction != 0) settings.gpu_memory_fraction = options.gpu_memory_fraction;
  ASSIGN_OR_RETURN(std::unique_ptr<Backend> backend, Backend::Create(settings));
  const auto server = std::make_shared<EmbeddedServer>(std::move(backend));
  return std::shared_ptr<grpc::Channel>(server, server->channel());
}

}  // namespace beacon
