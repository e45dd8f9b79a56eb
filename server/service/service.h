#ifndef BEACON_SERVER_SERVICE_SERVICE_H_
#define BEACON_SERVER_SERVICE_SERVICE_H_

#include <grpcpp/server_builder.h>

#include <string>
#include <utility>

#include "beacon/v1/quantizer.grpc.pb.h"
#include "server/service/backend.h"
#include "server/service/layer_call.h"

namespace beacon {

// The handlers of beacon.v1.Quantizer.
class QuantizerService final : public v1::Quantizer::Service {
 public:
  // `backend` must outlive the gRPC server. Without a token file every caller is served.
  explicit QuantizerService(Backend& backend, std::string token_file = "")
      : backend_(backend), token_file_(std::move(token_file)) {}

  // Registers the service, with the transport limits that its protocol promises.
  void AddTo(grpc::ServerBuilder& builder);

  grpc::Status QuantizeLayer(grpc::ServerContext* context, LayerCall::Stream* stream) override;
  grpc::Status GetServerInfo(grpc::ServerContext* context, const v1::GetServerInfoRequest* request,
                             v1::GetServerInfoResponse* response) override;
  grpc::Status ListJobs(grpc::ServerContext* context, const v1::ListJobsRequest* request,
                        v1::ListJobsResponse* response) override;

 private:
  Backend& backend_;
  const std::string token_file_;
};

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_SERVICE_H_
