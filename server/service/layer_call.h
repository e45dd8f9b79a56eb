#ifndef BEACON_SERVER_SERVICE_LAYER_CALL_H_
#define BEACON_SERVER_SERVICE_LAYER_CALL_H_

#include <absl/status/statusor.h>
#include <absl/time/time.h>
#include <grpcpp/server_context.h>
#include <grpcpp/support/sync_stream.h>

#include <cstdint>

#include "beacon/v1/quantizer.grpc.pb.h"
#include "common/wire/header.h"
#include "server/service/backend.h"
#include "server/service/job_table.h"

namespace beacon {

// One QuantizeLayer call, from its header to its log line, on the thread that gRPC gave it.
class LayerCall {
 public:
  using Stream = grpc::ServerReaderWriter<v1::QuantizeLayerResponse, v1::QuantizeLayerRequest>;

  LayerCall(Backend& backend, grpc::ServerContext& context, Stream& stream);

  // Serves the job, unless `authorized` is an error. On return all that it held has been released.
  absl::Status Run(const absl::Status& authorized);

 private:
  absl::Status Serve();
  absl::StatusOr<JobLayout> ReadHeader();
  absl::StatusOr<LayerJob> ReadTensors(const JobLayout& layout);
  absl::Status SendChannels(int64_t first, const ChannelResults& results, int64_t per_message);
  absl::Status SendSummary();
  absl::Status Send(const v1::QuantizeLayerResponse& response);

  // Notices a client that has left, and keeps a quiet stream alive.
  absl::Status KeepInTouch();
  absl::Status WhyClientLeft() const;

  void Enter(v1::JobState state);
  void EndState();
  void LogOutcome(const absl::Status& status) const;

  Backend& backend_;
  grpc::ServerContext& context_;
  Stream& stream_;
  JobRecord record_;
  absl::Time entered_;
  absl::Time last_sent_;
};

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_LAYER_CALL_H_
