#include "server/service/service.h"

#include <absl/time/clock.h>
#include <grpcpp/resource_quota.h>

#include "common/method.h"
#include "common/runtime.h"
#include "common/wire/chunks.h"
#include "common/wire/header.h"
#include "common/wire/options.h"
#include "common/wire/status.h"
#include "common/wire/transport.h"
#include "server/service/credentials.h"

namespace beacon {
namespace {

// Each call has a thread. Past this many, gRPC answers RESOURCE_EXHAUSTED, as a full queue does.
constexpr int kMaxCalls = 1024;
constexpr int kChunkFramingBytes = 64;

}  // namespace

void QuantizerService::AddTo(grpc::ServerBuilder& builder) {
  builder.RegisterService(this);
  builder.SetMaxReceiveMessageSize(kMaxChunkBytes + kChunkFramingBytes);
  builder.SetResourceQuota(
      grpc::ResourceQuota().SetMaxThreads(kMaxCalls + backend_.options.max_queued_jobs));
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMs);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kKeepaliveMs);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS,
                             kMinPingIntervalMs);
}

grpc::Status QuantizerService::QuantizeLayer(grpc::ServerContext* context,
                                             LayerCall::Stream* stream) {
  return ToGrpc(LayerCall(backend_, *context, *stream).Run(Authorize(token_file_, *context)));
}

grpc::Status QuantizerService::GetServerInfo(grpc::ServerContext* context,
                                             const v1::GetServerInfoRequest* /*request*/,
                                             v1::GetServerInfoResponse* response) {
  if (const absl::Status status = Authorize(token_file_, *context); !status.ok()) {
    return ToGrpc(status);
  }
  const int64_t host_budget = backend_.admission.budget_bytes();
  response->set_version(Version());
  response->set_memory_budget_bytes(host_budget);
  response->set_max_channels(kMaxChannels);
  response->set_max_inputs(kMaxInputs);
  response->set_max_queued_jobs(backend_.admission.max_queued());
  for (const GridTraits& traits : AllGrids()) response->add_grids(EncodeGrid(traits.grid));
  for (const MethodTraits& traits : AllMethods())
    response->add_methods(EncodeMethod(traits.method));
  const google::protobuf::Descriptor& options = *v1::SolverOptions::descriptor();
  for (int i = 0; i < options.field_count(); ++i) response->add_options(options.field(i)->name());
  for (const DeviceState& state : backend_.workers.Devices()) {
    v1::Device& device = *response->add_devices();
    device.set_name(state.spec.device.str());
    device.set_workers(state.spec.workers);
    device.set_memory_budget_bytes(state.spec.device.is_cpu() ? host_budget
                                                              : state.spec.memory_bytes);
    device.set_healthy(state.health.ok());
  }
  return grpc::Status::OK;
}

grpc::Status QuantizerService::ListJobs(grpc::ServerContext* context,
                                        const v1::ListJobsRequest* /*request*/,
                                        v1::ListJobsResponse* response) {
  if (const absl::Status status = Authorize(token_file_, *context); !status.ok()) {
    return ToGrpc(status);
  }
  for (const JobRecord& record : backend_.jobs.List()) {
    v1::Job& job = *response->add_jobs();
    job.set_id(record.id);
    job.set_name(record.name);
    *job.mutable_progress() = record.Progress();
    job.set_method(EncodeMethod(record.options.method));
    job.set_levels(record.options.levels);
    job.set_inputs(record.inputs);
    job.set_reserved_bytes(record.reserved_bytes);
    job.set_age_seconds(absl::ToDoubleSeconds(absl::Now() - record.arrived));
  }
  return grpc::Status::OK;
}

}  // namespace beacon
