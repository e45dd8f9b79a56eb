#include "client/remote/client.h"

#include <absl/time/clock.h>

#include <future>
#include <utility>

#include "beacon/v1/quantizer.grpc.pb.h"
#include "client/remote/layer_request.h"
#include "client/remote/replica_set.h"
#include "common/status.h"
#include "common/wire/options.h"
#include "common/wire/status.h"

namespace beacon {
namespace {

absl::StatusOr<ServerInfo> AskInfo(v1::Quantizer::Stub& stub, grpc::ClientContext& context) {
  v1::GetServerInfoResponse response;
  RETURN_IF_ERROR(FromGrpc(stub.GetServerInfo(&context, {}, &response)));
  ServerInfo info{.version = Printable(response.version()),
                  .memory_budget_bytes = response.memory_budget_bytes(),
                  .max_channels = response.max_channels(),
                  .max_inputs = response.max_inputs(),
                  .max_queued_jobs = response.max_queued_jobs()};
  for (const v1::Device& device : response.devices()) {
    info.devices.push_back({Printable(device.name()), device.workers(),
                            device.memory_budget_bytes(), device.healthy()});
  }
  for (const int number : response.grids()) {
    if (const auto grid = DecodeGrid(static_cast<v1::Grid>(number))) info.grids.push_back(*grid);
  }
  // Release 0.1 lists none.
  if (info.grids.empty()) info.grids = {Grid::kUniform};
  return info;
}

absl::StatusOr<std::vector<JobInfo>> AskJobs(v1::Quantizer::Stub& stub,
                                             grpc::ClientContext& context) {
  v1::ListJobsResponse response;
  RETURN_IF_ERROR(FromGrpc(stub.ListJobs(&context, {}, &response)));
  std::vector<JobInfo> jobs;
  for (const v1::Job& job : response.jobs()) {
    const std::optional<Method> method = DecodeMethod(job.method());
    jobs.push_back({.id = job.id(),
                    .name = Printable(job.name()),
                    .state = JobStateName(job.progress().state()),
                    .method = method ? MethodName(*method) : "unknown",
                    .levels = job.levels(),
                    .inputs = job.inputs(),
                    .channels = job.progress().channels(),
                    .channels_done = job.progress().channels_done(),
                    .reserved_bytes = job.reserved_bytes(),
                    .age = absl::Seconds(job.age_seconds())});
  }
  return jobs;
}

// All at once, so that dead replicas cost one timeout together.
template <typename T>
std::vector<ReplicaAnswer<T>> AskAll(ReplicaSet& set,
                                     absl::StatusOr<T> (*ask)(v1::Quantizer::Stub&,
                                                              grpc::ClientContext&)) {
  const auto replicas = set.All();
  if (!replicas.ok()) return {{set.options().targets, replicas.status()}};
  const auto ask_one = [&](const Replica& replica) -> absl::StatusOr<T> {
    grpc::ClientContext context;
    context.set_deadline(absl::ToChronoTime(absl::Now() + set.options().connect_timeout));
    RETURN_IF_ERROR(set.Authenticate(context));
    v1::Quantizer::Stub stub(replica.channel);
    return ask(stub, context);
  };
  std::vector<std::future<ReplicaAnswer<T>>> pending;
  for (const std::shared_ptr<Replica>& replica : *replicas) {
    pending.push_back(std::async(
        std::launch::async, [&] { return ReplicaAnswer<T>{replica->address, ask_one(*replica)}; }));
  }
  std::vector<ReplicaAnswer<T>> answers;
  answers.reserve(pending.size());
  for (auto& answer : pending) answers.push_back(answer.get());
  return answers;
}

}  // namespace

Client::Client(std::shared_ptr<grpc::Channel> channel)
    : replicas_(std::make_shared<ReplicaSet>(std::move(channel))) {}

Client::Client(std::shared_ptr<ReplicaSet> replicas) : replicas_(std::move(replicas)) {}

absl::StatusOr<Client> Client::Connect(const ConnectOptions& options) {
  ASSIGN_OR_RETURN(std::shared_ptr<ReplicaSet> replicas, ReplicaSet::Create(options));
  return Client(std::move(replicas));
}

absl::StatusOr<LayerResult> Client::QuantizeLayer(const LayerJob& job,
                                                  const CallOptions& options) const {
  absl::StatusOr<LayerResult> result = RequestLayer(*replicas_, job, options);
  if (!result.ok()) return AboutJob(Printable(job.name), result.status());
  return result;
}

std::vector<ReplicaAnswer<ServerInfo>> Client::GetServerInfo() const {
  return AskAll(*replicas_, AskInfo);
}

std::vector<ReplicaAnswer<std::vector<JobInfo>>> Client::ListJobs() const {
  return AskAll(*replicas_, AskJobs);
}

}  // namespace beacon
