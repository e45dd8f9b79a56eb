#include "server/service/layer_call.h"

#include <absl/time/clock.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "common/status.h"
#include "common/wire/chunks.h"
#include "common/wire/options.h"
#include "common/wire/results.h"
#include "common/wire/status.h"

namespace beacon {
namespace {

// A message on its way through gRPC and protobuf exists about this many times.
constexpr int64_t kMessageCopies = 3;
// An upload counts as moving only if this much comes within the stall timeout, so that a trickle
// cannot hold a reservation for ever.
constexpr int64_t kLeastProgressBytes = int64_t{64} << 10;
// Up to this size of upload, a job is prepared in a fraction of a second.
constexpr int64_t kSmallJobBytes = int64_t{32} << 20;

JobShape ShapeOf(const JobLayout& layout) {
  const auto has = [&](v1::TensorRole role) { return layout.Find(role) != nullptr; };
  return {.channels = layout.channels,
          .inputs = layout.inputs,
          .upload_bytes = layout.UploadBytes(),
          .has_factors = has(v1::TENSOR_ROLE_R),
          .has_float_inputs = has(v1::TENSOR_ROLE_L) || has(v1::TENSOR_ROLE_CROSS) ||
                              has(v1::TENSOR_ROLE_WEIGHTED_CROSS),
          .options = layout.options};
}

// Workers never wait for a slow reader, so all of the results may be held at once.
int64_t PeakBytes(const JobLayout& layout, const TilePlan& plan, const WorkerPool& workers) {
  return plan.memory.host + workers.HostBytes(plan) +
         layout.channels * ResultBytesPerChannel(layout) +
         kMessageCopies * std::clamp(layout.UploadBytes(), kChunkBytes, kMaxChunkBytes);
}

}  // namespace

LayerCall::LayerCall(Backend& backend, grpc::ServerContext& context, Stream& stream)
    : backend_(backend),
      context_(context),
      stream_(stream),
      record_{.id = backend.jobs.NewId(), .peer = context.peer(), .arrived = absl::Now()},
      entered_(record_.arrived),
      last_sent_(record_.arrived) {}

absl::Status LayerCall::Run(const absl::Status& authorized) {
  const absl::Status status =
      authorized.ok() ? CatchExceptions([&] { return Serve(); }) : authorized;
  if (!status.ok()) EndState();
  backend_.metrics.CountJob(record_, status);
  LogOutcome(status);
  backend_.jobs.Remove(record_.id);
  return AboutJob(record_.name, status);
}

absl::Status LayerCall::Serve() {
  ASSIGN_OR_RETURN(const JobLayout layout, ReadHeader());
  record_.options = layout.options;
  record_.inputs = layout.inputs;
  record_.channels = CountChannels(layout.ranges);
  const auto tick = [&] { return KeepInTouch(); };

  ASSIGN_OR_RETURN(const TilePlan plan, backend_.workers.Plan(ShapeOf(layout)));
  const int64_t bytes = PeakBytes(layout, plan, backend_.workers);
  Enter(v1::JOB_STATE_QUEUED);
  ASSIGN_OR_RETURN(const auto reservation, backend_.admission.Reserve(bytes, tick));
  record_.reserved_bytes = bytes;

  Enter(v1::JOB_STATE_UPLOADING);
  v1::QuantizeLayerResponse response;
  response.mutable_accepted()->set_job_id(record_.id);
  response.mutable_accepted()->set_reserved_bytes(bytes);
  response.mutable_accepted()->set_grid(EncodeGrid(layout.options.grid));
  RETURN_IF_ERROR(Send(response));
  ASSIGN_OR_RETURN(LayerJob job, ReadTensors(layout));

  Enter(v1::JOB_STATE_PREPARING);
  Preparer& preparer =
      layout.UploadBytes() <= kSmallJobBytes ? backend_.small_jobs : backend_.large_jobs;
  ASSIGN_OR_RETURN(const auto prepared, preparer.Run(std::move(job), tick));
  *response.mutable_notes() = EncodeNotes(prepared->notes());
  RETURN_IF_ERROR(Send(response));

  Enter(v1::JOB_STATE_SOLVING);
  const int64_t per_message = std::max<int64_t>(1, kChunkBytes / ResultBytesPerChannel(layout));
  const auto deliver = [&](int64_t first, const ChannelResults& results) {
    return SendChannels(first, results, per_message);
  };
  RETURN_IF_ERROR(backend_.workers.Solve(prepared, plan, layout.ranges, deliver, tick));
  EndState();
  return SendSummary();
}

absl::StatusOr<JobLayout> LayerCall::ReadHeader() {
  const Watchdog::Watch watch(backend_.watchdog, context_, "sent no header");
  v1::QuantizeLayerRequest request;
  if (!stream_.Read(&request)) {
    RETURN_IF_ERROR(watch.status());
    return context_.IsCancelled() ? WhyClientLeft() : Invalid("the stream ended with no header");
  }
  backend_.metrics.CountReceived(request.ByteSizeLong());
  if (!request.has_header()) return Invalid("the first message must be the job's header");
  record_.name = Printable(request.header().name());
  return DecodeHeader(request.header());
}

absl::StatusOr<LayerJob> LayerCall::ReadTensors(const JobLayout& layout) {
  JobAssembler assembler(layout);
  Watchdog::Watch watch(backend_.watchdog, context_,
                        "neither went on with its upload nor closed its side of the stream");
  int64_t since_renewal = 0;
  for (v1::QuantizeLayerRequest request; stream_.Read(&request);) {
    backend_.metrics.CountReceived(request.ByteSizeLong());
    if (!request.has_chunk()) return Invalid("every message after the header must be a chunk");
    RETURN_IF_ERROR(assembler.Add(request.chunk()));
    since_renewal += std::ssize(request.chunk().data());
    if (since_renewal >= kLeastProgressBytes) {
      watch.Renew();
      since_renewal = 0;
    }
  }
  RETURN_IF_ERROR(watch.status());
  if (context_.IsCancelled()) return WhyClientLeft();
  return std::move(assembler).Finish();
}

absl::Status LayerCall::SendChannels(int64_t first, const ChannelResults& results,
                                     int64_t per_message) {
  const int64_t count = results.errors.size(0);
  for (int64_t done = 0; done < count; done += per_message) {
    v1::QuantizeLayerResponse response;
    *response.mutable_channels() = EncodeResults(
        first + done, NarrowResults(results, done, std::min(per_message, count - done)));
    RETURN_IF_ERROR(Send(response));
  }
  const auto errors = results.errors.accessor<float, 1>();
  for (int64_t channel = 0; channel < count; ++channel) record_.error_sum += errors[channel];
  record_.channels_done += count;
  backend_.metrics.CountChannels(count);
  backend_.jobs.Publish(record_);
  return absl::OkStatus();
}

absl::Status LayerCall::SendSummary() {
  v1::QuantizeLayerResponse response;
  v1::Summary& summary = *response.mutable_summary();
  summary.set_queue_seconds(record_.seconds[v1::JOB_STATE_QUEUED]);
  summary.set_upload_seconds(record_.seconds[v1::JOB_STATE_UPLOADING]);
  summary.set_prepare_seconds(record_.seconds[v1::JOB_STATE_PREPARING]);
  summary.set_solve_seconds(record_.seconds[v1::JOB_STATE_SOLVING]);
  summary.set_mean_error(record_.MeanError());
  return Send(response);
}

absl::Status LayerCall::Send(const v1::QuantizeLayerResponse& response) {
  const Watchdog::Watch watch(backend_.watchdog, context_, "read none of its results");
  if (!stream_.Write(response)) {
    RETURN_IF_ERROR(watch.status());
    return WhyClientLeft();
  }
  backend_.metrics.CountSent(response.ByteSizeLong());
  last_sent_ = absl::Now();
  return absl::OkStatus();
}

absl::Status LayerCall::KeepInTouch() {
  if (context_.IsCancelled()) return WhyClientLeft();
  if (absl::Now() - last_sent_ < backend_.options.progress_interval) return absl::OkStatus();
  v1::QuantizeLayerResponse response;
  *response.mutable_progress() = record_.Progress();
  return Send(response);
}

absl::Status LayerCall::WhyClientLeft() const {
  // The client's clock for its deadline started a little before ours, and it hangs up first.
  const absl::Duration left = absl::FromChrono(context_.deadline()) - absl::Now();
  return left < absl::Milliseconds(100) ? absl::DeadlineExceededError("the call's deadline passed")
                                        : absl::CancelledError("the call was cancelled");
}

void LayerCall::Enter(v1::JobState state) {
  EndState();
  record_.state = state;
  entered_ = absl::Now();
  backend_.jobs.Publish(record_);
}

// Does nothing the second time.
void LayerCall::EndState() {
  const absl::Time entered = std::exchange(entered_, absl::InfiniteFuture());
  if (record_.state == v1::JOB_STATE_UNSPECIFIED || entered == absl::InfiniteFuture()) return;
  record_.seconds[record_.state] = absl::ToDoubleSeconds(absl::Now() - entered);
  backend_.metrics.ObserveState(record_.state, record_.seconds[record_.state]);
}

void LayerCall::LogOutcome(const absl::Status& status) const {
  nlohmann::ordered_json fields = {{"id", record_.id},
                                   {"name", record_.name},
                                   {"peer", record_.peer},
                                   {"outcome", OutcomeOf(status)}};
  if (record_.channels > 0) {
    const auto seconds = [&](v1::JobState state) {
      return std::round(record_.seconds[state] * 1000) / 1000;
    };
    fields.update({{"method", MethodName(record_.options.method)},
                   {"levels", record_.options.levels},
                   {"inputs", record_.inputs},
                   {"channels", record_.channels},
                   {"channels_done", record_.channels_done},
                   {"reserved_bytes", record_.reserved_bytes},
                   {"queue_seconds", seconds(v1::JOB_STATE_QUEUED)},
                   {"upload_seconds", seconds(v1::JOB_STATE_UPLOADING)},
                   {"prepare_seconds", seconds(v1::JOB_STATE_PREPARING)},
                   {"solve_seconds", seconds(v1::JOB_STATE_SOLVING)}});
  }
  if (!status.ok()) fields["error"] = std::string(status.message());
  Log(backend_.options.log, "job", fields);
}

}  // namespace beacon
