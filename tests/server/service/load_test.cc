// Memory, stalls, cancellation and fairness, against real servers.

#include <poll.h>
#include <sched.h>
#include <sys/socket.h>

#include <array>
#include <future>
#include <thread>

#include "common/wire/header.h"
#include "server/pool/device_check.h"
#include "tests/server/harness/jobs.h"
#include "tests/server/harness/raw_call.h"
#include "tests/server/harness/server_process.h"
#include "tests/server/harness/socket.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

using Code = absl::StatusCode;

// Room for one SmallJob, and not for two.
constexpr char kRoomForOne[] = "--memory-budget=6MiB";

TEST(AdmissionTest, QueuesWhatDoesNotFitAndTellsBusyFromTooLarge) {
  const ServerProcess server({kRoomForOne, "--max-queued-jobs=1", "--threads=2"});
  const LayerJob job = SmallJob();
  RawCall running(server.Channel());
  RawCall queued(server.Channel());
  ASSERT_TRUE(running.SendHeader(job).Await(kAccepted));
  queued.SendHeader(job);
  ASSERT_TRUE(Eventually([&] { return server.Metric("beacon_jobs_queued") == 1; }));
  EXPECT_EQ(server.Metric("beacon_jobs_running"), 1);

  EXPECT_THAT(RawCall(server.Channel()).SendHeader(job).Finish(),
              FailsWith(Code::kResourceExhausted, "busy"));
  EXPECT_THAT(server.Connect().QuantizeLayer(SampleJob(1024, 1024, {})),
              FailsWith(Code::kFailedPrecondition, "budget is 6.0 MiB"));
  EXPECT_LT(server.Metric("beacon_received_bytes_total"), 1000);

  EXPECT_OK(running.SendTensors(job).Close().Finish());
  EXPECT_OK(queued.SendTensors(job).Close().Finish());
  EXPECT_EQ(server.Jobs("busy"), 1);
  EXPECT_EQ(server.Jobs("too_large"), 1);
  EXPECT_TRUE(server.BecomesIdle());
}

TEST(AdmissionTest, ClientsBeyondTheQueueBackOffAndAllGetTheirOwnBytes) {
  const ServerProcess server({"--memory-budget=64MiB", "--max-queued-jobs=1"});
  const Client client = server.Connect();
  std::vector<std::future<absl::StatusOr<LayerResult>>> results(24);
  for (size_t seed = 0; seed < results.size(); ++seed) {
    results[seed] = std::async(
        std::launch::async, [&client, job = SmallJob(seed)] { return client.QuantizeLayer(job); });
  }
  for (size_t seed = 0; seed < results.size(); ++seed) {
    EXPECT_TRUE(SameBytes(results[seed].get(), SolveDirectly(SmallJob(seed)))) << seed;
  }
  EXPECT_EQ(server.Jobs("ok"), 24);
  EXPECT_TRUE(server.BecomesIdle());
}

TEST(StallTest, DropsClientsThatStopSendingOrReading) {
  const ServerProcess server({"--stall-timeout=1s"});
  const LayerJob job = SmallJob();
  RawCall silent(server.Channel());
  RawCall stalled(server.Channel());
  RawCall unclosed(server.Channel());
  stalled.SendHeader(job);
  unclosed.SendHeader(job).SendTensors(job);

  // Groups of one make 9 bytes of results a weight: more than gRPC's window holds.
  LayerJob bulky{.options = {.method = Method::kRtn, .group_size = 1}};
  bulky.weight = job.weight.repeat({40, 8});
  RawCall deaf(server.Channel());
  deaf.SendAll(bulky);

  EXPECT_THAT(silent.Finish(), FailsWith(Code::kDeadlineExceeded, "sent no header for 1s"));
  EXPECT_THAT(stalled.Finish(), FailsWith(Code::kDeadlineExceeded, "upload"));
  EXPECT_THAT(unclosed.Finish(), FailsWith(Code::kDeadlineExceeded, "closed its side"));
  EXPECT_TRUE(Eventually([&] { return server.Jobs("timed_out") == 4; }));
  EXPECT_THAT(server.Output(), testing::HasSubstr("read none of its results"));
  EXPECT_TRUE(server.BecomesIdle());
}

TEST(CancelTest, LeavesTheQueueOnCancelOrDeadline) {
  const ServerProcess server({kRoomForOne, "--threads=2"});
  RawCall running(server.Channel());
  ASSERT_TRUE(running.SendHeader(SmallJob()).Await(kAccepted));

  RawCall cancelled(server.Channel());
  cancelled.SendHeader(SmallJob());
  ASSERT_TRUE(Eventually([&] { return server.Metric("beacon_jobs_queued") == 1; }));
  cancelled.Cancel();
  EXPECT_TRUE(Eventually([&] { return server.Jobs("cancelled") == 1; }));

  EXPECT_THAT(
      server.Connect().QuantizeLayer(SmallJob(), {.deadline = absl::Now() + absl::Seconds(1)}),
      FailsWith(Code::kDeadlineExceeded, "sample: "));
  EXPECT_TRUE(Eventually([&] { return server.Metric("beacon_jobs_queued") == 0; }));

  running.Cancel();
  EXPECT_TRUE(server.BecomesIdle());
  EXPECT_EQ(server.Metric("beacon_channels_done_total"), 0);
}

TEST(CancelTest, StopsInMidJobAndWhenRacingCompletion) {
  const ServerProcess server({"--threads=2"});
  const Client client = server.Connect();
  const auto stop_at = [&](const LayerJob& job, int64_t channels) {
    std::stop_source stop;
    const auto progress = [&](int64_t done, int64_t) {
      if (done >= channels) stop.request_stop();
    };
    return client.QuantizeLayer(job, {progress, stop.get_token()});
  };
  const LayerJob long_job = LongJob();
  EXPECT_THAT(stop_at(long_job, 1), FailsWith(Code::kCancelled, "long: "));
  EXPECT_TRUE(server.BecomesIdle());
  EXPECT_EQ(server.Jobs("cancelled"), 1);
  EXPECT_LT(server.Metric("beacon_channels_done_total"), long_job.weight.size(0) / 2);

  const LayerJob job = SmallJob();
  const ChannelResults expected = client.QuantizeLayer(job).value().channels;
  for (int channels = 5; channels <= 150; channels += 5) {
    const absl::StatusOr<LayerResult> result = stop_at(job, channels);
    EXPECT_TRUE(absl::IsCancelled(result.status()) || SameBytes(result, expected));
  }
  EXPECT_TRUE(server.BecomesIdle());
}

TEST(FairnessTest, OnOneCpuASmallJobAndTheProbesDoNotWaitForAHugeJob) {
  cpu_set_t all;
  cpu_set_t one;
  sched_getaffinity(0, sizeof(all), &all);
  CPU_ZERO(&one);
  CPU_SET(sched_getcpu(), &one);
  sched_setaffinity(0, sizeof(one), &one);
  const ServerProcess server;
  sched_setaffinity(0, sizeof(all), &all);
  EXPECT_EQ(server.Metric(R"(beacon_workers{device="cpu"})"), 1);

  const LayerJob small = SmallJob();
  RawCall huge(server.Channel());
  ASSERT_TRUE(huge.SendAll(LongJob()).Await(kChannels));
  EXPECT_OK(server.Connect().QuantizeLayer(small));
  EXPECT_EQ(server.Get("/readyz").code, 200);
  EXPECT_EQ(server.Metric(R"(beacon_workers_busy{device="cpu"})"), 1);
  EXPECT_EQ(server.Jobs("ok"), 1);
}

// Relays one connection, and cuts it after a second without a byte, as load balancers do.
void RelayUntilIdle(const Socket& listener, const std::string& upstream) {
  const Socket client(accept4(listener.descriptor(), nullptr, nullptr, SOCK_CLOEXEC));
  const Socket server = Socket::ConnectTo(upstream);
  std::array<pollfd, 2> ends = {{{client.descriptor(), POLLIN}, {server.descriptor(), POLLIN}}};
  while (poll(ends.data(), ends.size(), 1000) > 0) {
    const bool upward = ends[0].revents != 0;
    const std::string bytes = (upward ? client : server).Receive();
    if (bytes.empty()) return;
    (upward ? server : client).Send(bytes);
  }
}

TEST(QuietCallTest, ProgressKeepsAQueuedJobOpenBehindAProxyThatCutsIdleCalls) {
  const ServerProcess server({kRoomForOne, "--threads=2", "--progress-interval=50ms"});
  const LayerJob job = SmallJob();
  RawCall running(server.Channel());
  ASSERT_TRUE(running.SendHeader(job).Await(kAccepted));

  const Socket proxy = Socket::Reserve();
  listen(proxy.descriptor(), 2);
  const std::jthread first([&] { RelayUntilIdle(proxy, server.address()); });
  const std::jthread second([&] { RelayUntilIdle(proxy, server.address()); });
  RawCall queued(PlainChannel(proxy.address()));
  ASSERT_TRUE(queued.SendHeader(job).Await(kProgress));

  // A call that gets no progress, having sent no header, is cut while the queued one lives on.
  EXPECT_THAT(RawCall(PlainChannel(proxy.address())).Finish(), FailsWith(Code::kUnavailable, ""));
  EXPECT_EQ(queued.Await(kProgress).value().progress().state(), v1::JOB_STATE_QUEUED);
  running.Cancel();
  EXPECT_OK(queued.SendTensors(job).Close().Finish());
}

}  // namespace
}  // namespace beacon::test
