#include "client/remote/layer_request.h"

#include <absl/time/clock.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <set>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "beacon/v1/quantizer.grpc.pb.h"
#include "client/remote/collector.h"
#include "common/status.h"
#include "common/wire/chunks.h"
#include "common/wire/header.h"
#include "common/wire/options.h"
#include "common/wire/status.h"

namespace beacon {
namespace {

using Stream = grpc::ClientReaderWriter<v1::QuantizeLayerRequest, v1::QuantizeLayerResponse>;

// Attempts in a row that a server may begin on and return nothing from. The job itself may be what
// brings servers down, and must not go on to do so for ever.
constexpr int kMaxFruitlessAttempts = 6;
constexpr std::chrono::milliseconds kPause(20);

struct Attempt {
  absl::Status status;
  bool accepted = false;
  bool final = false;    // The error is our own, so no replica would do better.
  bool too_old = false;  // The replica does not know the job's grid.

  bool Busy() const { return !accepted && absl::IsResourceExhausted(status); }
  bool WorthRetrying() const {
    return !final && (absl::IsUnavailable(status) || absl::IsResourceExhausted(status) ||
                      absl::IsCancelled(status) || absl::IsDeadlineExceeded(status) ||
                      absl::IsInternal(status) || absl::IsUnknown(status));
  }
};

// gRPC wraps the cause of a failed connection in its own list of addresses, which is just this one.
absl::Status NameReplica(const absl::Status& status, const std::string& address) {
  if (address.empty()) return status;
  std::string message(status.message());
  if (const size_t at = message.rfind(address + ": "); at != std::string::npos) {
    message.erase(0, at + address.size() + 2);
  }
  return {status.code(), absl::StrCat(message, " [", address, "]")};
}

class LayerRequest {
 public:
  LayerRequest(ReplicaSet& replicas, const LayerJob& job, const JobLayout& layout,
               const CallOptions& options)
      : replicas_(replicas),
        job_(job),
        layout_(layout),
        options_(options),
        collector_(layout, options.progress) {}

  absl::StatusOr<LayerResult> Run() {
    const std::stop_callback forward(options_.stop, [&] { stop_.request_stop(); });
    absl::Status first_error;
    std::vector<std::shared_ptr<Replica>> idle =
        replicas_.AcquireIdle(replicas_.pace().MostParts(layout_));
    if (idle.empty()) idle.emplace_back();
    const auto run_part = [&](int64_t i) {
      const absl::Status status =
          CatchExceptions([&] { return RunPart(Part(i, std::ssize(idle)), idle[i]); });
      // Only the first to stop the others has anything to tell.
      if (!status.ok() && stop_.request_stop()) first_error = status;
    };
    {
      std::vector<std::jthread> others;
      for (int64_t i = 1; i < std::ssize(idle); ++i) others.emplace_back(run_part, i);
      run_part(0);
    }
    RETURN_IF_ERROR(first_error);
    if (!collector_.Missing({0, layout_.channels}).empty()) return Interruption();
    return std::move(collector_).Take();
  }

 private:
  ChannelRange Part(int64_t index, int64_t count) const {
    const int64_t units = (layout_.channels + kPartChannels - 1) / kPartChannels;
    const auto border = [&](int64_t i) {
      return std::min(layout_.channels, units * i / count * kPartChannels);
    };
    return {border(index), border(index + 1)};
  }

  absl::Status Interruption() const {
    if (stop_.stop_requested()) return absl::CancelledError("cancelled");
    if (absl::Now() >= options_.deadline) return absl::DeadlineExceededError("the deadline passed");
    return absl::OkStatus();
  }

  // Begins on `first`, which has been acquired, unless that is null.
  absl::Status RunPart(ChannelRange part, std::shared_ptr<Replica> first) {
    const ConnectOptions& policy = replicas_.options();
    std::vector<ChannelRange> missing = {part};
    absl::Time last_answer = absl::Now();
    std::set<std::string> too_old;
    for (int fruitless = 0;;) {
      const Attempt attempt = first != nullptr
                                  ? TryAndRelease(*std::exchange(first, {}), missing, too_old)
                                  : TryNextReplica(missing, too_old);
      const int64_t lacked = CountChannels(std::exchange(missing, collector_.Missing(part)));
      if (missing.empty() && !attempt.final) return absl::OkStatus();
      RETURN_IF_ERROR(Interruption());
      if (!attempt.WorthRetrying()) return attempt.status;

      if (attempt.accepted || attempt.Busy()) {
        replicas_.set_answered();
        last_answer = absl::Now();
      }
      if (attempt.accepted) fruitless = CountChannels(missing) < lacked ? 0 : fruitless + 1;
      if (fruitless >= kMaxFruitlessAttempts) return attempt.status;
      const absl::Duration patience = replicas_.answered()
                                          ? policy.retry_for
                                          : std::min(policy.connect_timeout, policy.retry_for);
      const bool answered = attempt.accepted || attempt.Busy() || attempt.too_old;
      if (!answered && absl::Now() - last_answer >= patience) {
        return {attempt.status.code(),
                absl::StrCat("no server took the job in ", absl::FormatDuration(patience), " (",
                             attempt.status.message(), "); check that one is running there, and ",
                             "that both sides have the same TLS settings",
                             too_old.empty() ? "" : "; on another replica, " + TooOld())};
      }
      if (policy.on_retry) {
        policy.on_retry(
            absl::StrCat(AboutJob(layout_.name, attempt.status).message(), "; retrying"));
      }
    }
  }

  std::string TooOld() const {
    return absl::StrCat("the server does not know the grid ", TraitsOf(job_.options.grid).name,
                        "; upgrade it");
  }

  // Waits while every replica is resting.
  Attempt TryNextReplica(const std::vector<ChannelRange>& ranges, std::set<std::string>& too_old) {
    while (Interruption().ok()) {
      const absl::StatusOr<std::shared_ptr<Replica>> replica = replicas_.Acquire(too_old);
      if (absl::IsFailedPrecondition(replica.status())) {
        return {absl::FailedPreconditionError(TooOld())};
      }
      if (!replica.ok()) {
        Pause(std::chrono::seconds(1));
        return {replica.status()};
      }
      if (*replica != nullptr) return TryAndRelease(**replica, ranges, too_old);
      Pause(kPause);
    }
    return {Interruption()};
  }

  Attempt TryAndRelease(Replica& replica, const std::vector<ChannelRange>& ranges,
                        std::set<std::string>& too_old) {
    Attempt attempt = Try(replica, ranges);
    if (attempt.accepted) replicas_.set_answered();
    if (attempt.too_old) too_old.insert(replica.address);
    const bool its_fault = attempt.WorthRetrying() && Interruption().ok();
    // One that is too old for this job may do for the next.
    replicas_.Release(replica, /*rest=*/its_fault && !attempt.too_old);
    if (its_fault) attempt.status = NameReplica(attempt.status, replica.address);
    return attempt;
  }

  void Pause(std::chrono::milliseconds time) const {
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any().wait_for(lock, stop_.get_token(), time, [] { return false; });
  }

  Attempt Try(const Replica& replica, const std::vector<ChannelRange>& ranges) {
    grpc::ClientContext context;
    if (const absl::Status status = replicas_.Authenticate(context); !status.ok()) {
      return {.status = status, .final = true};
    }
    if (options_.deadline != absl::InfiniteFuture()) {
      context.set_deadline(absl::ToChronoTime(options_.deadline));
    }
    const std::stop_callback cancel(stop_.get_token(), [&] { context.TryCancel(); });
    const auto stream = v1::Quantizer::Stub(replica.channel).QuantizeLayer(&context);

    Attempt attempt;
    attempt.status = CatchExceptions([&] { return Converse(*stream, ranges, attempt); });
    attempt.final = !attempt.status.ok() && !attempt.too_old;
    if (!attempt.status.ok()) context.TryCancel();
    attempt.status.Update(FromGrpc(stream->Finish()));
    if (attempt.status.ok() && std::ranges::any_of(ranges, [&](ChannelRange range) {
          return !collector_.Missing(range).empty();
        })) {
      attempt.status = absl::DataLossError("the server ended the job with channels missing");
    }
    return attempt;
  }

  // Fails only for faults on our side, and with UNAVAILABLE for a replica that is too old for the
  // job. Why a stream broke is for Finish to say.
  absl::Status Converse(Stream& stream, const std::vector<ChannelRange>& ranges, Attempt& attempt) {
    v1::QuantizeLayerRequest request;
    *request.mutable_header() = EncodeHeader(job_);
    for (const ChannelRange& range : ranges) {
      v1::ChannelRange& wanted = *request.mutable_header()->add_ranges();
      wanted.set_begin(range.begin);
      wanted.set_end(range.end);
    }
    stream.Write(request);
    for (v1::QuantizeLayerResponse response; stream.Read(&response);) {
      if (response.has_accepted() && !attempt.accepted) {
        attempt.too_old = response.accepted().grid() != EncodeGrid(job_.options.grid);
        if (attempt.too_old) return absl::UnavailableError(TooOld());
        attempt.accepted = true;
        const auto send = [&](const v1::QuantizeLayerRequest& chunk) {
          return stream.Write(chunk);
        };
        if (SendChunks(layout_, job_, send)) stream.WritesDone();
      }
      if (response.has_summary()) {
        replicas_.pace().Observe(layout_, CountChannels(ranges), response.summary());
      }
      RETURN_IF_ERROR(collector_.Add(response));
    }
    return absl::OkStatus();
  }

  ReplicaSet& replicas_;
  const LayerJob& job_;
  const JobLayout& layout_;
  const CallOptions& options_;
  Collector collector_;
  std::stop_source stop_;
};

}  // namespace

absl::StatusOr<LayerResult> RequestLayer(ReplicaSet& replicas, const LayerJob& job,
                                         const CallOptions& options) {
  // The wire has no word for a scale type that the API lacks, and would send the default.
  RETURN_IF_ERROR(CheckOptions({.scale_type = job.options.scale_type}, 1));
  ASSIGN_OR_RETURN(const JobLayout layout, DecodeHeader(EncodeHeader(job)));
  return CatchExceptions([&] { return LayerRequest(replicas, job, layout, options).Run(); });
}

}  // namespace beacon
