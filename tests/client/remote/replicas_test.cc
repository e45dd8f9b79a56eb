// Runs over several real servers that come and go.

#include <absl/strings/str_join.h>

#include <csignal>
#include <optional>

#include "client/remote/layer_request.h"
#include "client/remote/replica_set.h"
#include "server/pool/device_check.h"
#include "tests/server/harness/jobs.h"
#include "tests/server/harness/raw_call.h"
#include "tests/server/harness/server_process.h"
#include "tests/server/harness/socket.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

constexpr char kChannelsDone[] = "beacon_channels_done_total";

Client ConnectTo(const std::vector<std::string>& addresses) {
  return Client::Connect({.targets = absl::StrJoin(addresses, ",")}).value();
}

TEST(ReplicasTest, KillingDrainingAndAddingReplicasChangesNoByte) {
  ServerProcess killed;
  ServerProcess drained;
  const ServerProcess steady;
  const Socket spare_port = Socket::Reserve();
  const Client client =
      ConnectTo({killed.address(), drained.address(), steady.address(), spare_port.address()});
  const auto run_small_job = [&, job = SmallJob(), expected = SolveDirectly(SmallJob())] {
    EXPECT_TRUE(SameBytes(client.QuantizeLayer(job), expected));
  };
  for (int i = 0; i < 6; ++i) run_small_job();
  EXPECT_THAT((std::vector{killed.Jobs("ok"), drained.Jobs("ok"), steady.Jobs("ok")}),
              testing::Each(2));

  const LayerJob large = SampleJob(3072, 1024, {.method = Method::kGptq});
  bool disturbed = false;
  const auto disturb = [&](int64_t, int64_t) {
    if (std::exchange(disturbed, true)) return;
    killed.Signal(SIGKILL);
    drained.Signal(SIGTERM);
  };
  EXPECT_TRUE(SameBytes(client.QuantizeLayer(large, {disturb}), SolveDirectly(large)));
  EXPECT_EQ(killed.Wait(), -SIGKILL);
  EXPECT_EQ(drained.Wait(), 0);
  EXPECT_THAT(steady.Output(), testing::HasSubstr(R"("channels":1024,)")) << "a third of the layer";

  const ServerProcess added({"--listen", spare_port.address()});
  EXPECT_TRUE(Eventually([&] {
    run_small_job();
    return added.Jobs("ok") > 0;
  }));
}

TEST(ReplicasTest, AfterABrokenStreamOnlyTheMissingChannelsAreAskedFor) {
  const Socket port = Socket::Reserve();
  std::optional<ServerProcess> server(std::in_place,
                                      std::vector<std::string>{"--listen", port.address()});
  LayerJob job = LongJob();
  job.weight = job.weight.narrow(0, 0, 8192);
  int64_t received = 0;
  int64_t received_before_retry = 0;
  const auto restart = [&](const std::string& why) {
    if (received_before_retry > 0) return;
    received_before_retry = received;
    EXPECT_THAT(why, testing::StartsWith("long: "));
    EXPECT_EQ(server->Wait(), -SIGKILL);
    server.emplace(std::vector<std::string>{"--listen", port.address()});
  };
  const auto kill_at_first = [&](int64_t done, int64_t) {
    if (std::exchange(received, done) == 0) server->Signal(SIGKILL);
  };
  const Client client = Client::Connect({.targets = port.address(), .on_retry = restart}).value();
  EXPECT_TRUE(SameBytes(client.QuantizeLayer(job, {kill_at_first}), SolveDirectly(job)));
  EXPECT_GT(received_before_retry, 0);
  EXPECT_EQ(received, 8192);
  EXPECT_EQ(server->Metric(kChannelsDone), 8192 - received_before_retry);
}

TEST(ReplicasTest, FollowsTheAddressesBehindAName) {
  const ServerProcess first;
  const int port = ParseHostPort(first.address())->port;
  const ServerProcess second({"--listen", HostPort{"127.0.0.2", port}.ToString()});
  absl::StatusOr<std::vector<std::string>> addresses = std::vector<std::string>{"127.0.0.1"};
  ASSERT_OK_AND_ASSIGN(const auto replicas,
                       ReplicaSet::Create({.targets = HostPort{"localhost", port}.ToString(),
                                           .resolve_interval = absl::ZeroDuration()},
                                          [&](const std::string&) { return addresses; }));
  const auto totals_after_two_jobs = [&] {
    for (int i = 0; i < 2; ++i) EXPECT_OK(RequestLayer(*replicas, SmallJob(), {}));
    return std::pair<int, int>(first.Jobs("ok"), second.Jobs("ok"));
  };
  EXPECT_EQ(totals_after_two_jobs(), std::pair(2, 0));
  addresses->emplace_back("127.0.0.2");
  EXPECT_EQ(totals_after_two_jobs(), std::pair(3, 1));
  addresses->erase(addresses->begin());
  EXPECT_EQ(totals_after_two_jobs(), std::pair(3, 3));
  addresses = absl::UnavailableError("the name service is down");
  EXPECT_EQ(totals_after_two_jobs(), std::pair(3, 5));
}

TEST(ReplicasTest, JobsThatStartTogetherTakeDifferentReplicas) {
  const ServerProcess first;
  const ServerProcess second;
  ASSERT_OK_AND_ASSIGN(const auto replicas,
                       ReplicaSet::Create({.targets = first.address() + "," + second.address()}));
  const auto one = replicas->AcquireIdle(1);
  const auto other = replicas->AcquireIdle(2);
  ASSERT_EQ(one.size(), 1U);
  ASSERT_EQ(other.size(), 1U);
  EXPECT_NE(one[0], other[0]);
  EXPECT_TRUE(replicas->AcquireIdle(2).empty());
  replicas->Release(*other[0], /*rest=*/false);
  for (int i = 0; i < 2; ++i) EXPECT_OK(RequestLayer(*replicas, SmallJob(), {}));
  EXPECT_EQ((other[0]->address == first.address() ? first : second).Jobs("ok"), 2);
}

TEST(PaceTest, SplitsAJobOnlyWhileSolvingOutweighsUploadAndFactorisation) {
  const auto layer = [](int64_t channels, int64_t inputs) {
    JobLayout job{.channels = channels, .inputs = inputs};
    job.tensors.push_back({.bytes = 2 * channels * inputs + 8 * inputs * inputs});
    return job;
  };
  const auto times = [](double upload, double prepare, double solve) {
    v1::Summary summary;
    summary.set_upload_seconds(upload);
    summary.set_prepare_seconds(prepare);
    summary.set_solve_seconds(solve);
    return summary;
  };
  const JobLayout down = layer(4096, 14336);
  Pace pace;
  EXPECT_EQ(pace.MostParts(layer(150, 48)), 1);
  pace.Observe(down, 4096, times(1, 9, 45));
  EXPECT_EQ(pace.MostParts(down), 4);
  pace.Observe(down, 1024, times(1, 9, 6));
  EXPECT_EQ(pace.MostParts(down), 2) << "the whole would have taken 24 s";

  pace.Observe(down, 4096, times(2, 1, 1));
  EXPECT_EQ(pace.MostParts(down), 1) << "as on a GPU";
  pace.Observe(layer(150, 48), 150, times(1e-6, 1e-6, 1));
  pace.Observe(down, 4096, times(0, 0, 1));
  EXPECT_EQ(pace.MostParts(down), 1) << "neither a small job nor a missing time counts";
}

TEST(ReplicasTest, WaitsForABusyServerBeyondTheTimeItGivesADeadOne) {
  const ServerProcess server({"--memory-budget=6MiB", "--threads=2", "--max-queued-jobs=0"});
  RawCall hog(server.Channel());
  ASSERT_TRUE(hog.SendHeader(SmallJob()).Await(kAccepted));
  int refusals = 0;
  ConnectOptions options{.targets = server.address(), .retry_for = absl::ZeroDuration()};
  options.on_retry = [&](const std::string& why) {
    EXPECT_THAT(why, testing::HasSubstr("busy"));
    if (++refusals == 3) hog.Cancel();
  };
  EXPECT_OK(Client::Connect(options)->QuantizeLayer(SmallJob()));
  EXPECT_GE(refusals, 3);
}

TEST(ReplicasTest, SaysWhereNoServerAnswered) {
  const Socket nobody = Socket::Reserve();
  ASSERT_OK_AND_ASSIGN(
      const Client client,
      Client::Connect({.targets = nobody.address(), .connect_timeout = absl::Milliseconds(100)}));
  const absl::Status status = client.QuantizeLayer(SmallJob()).status();
  EXPECT_THAT(status, FailsWith(absl::StatusCode::kUnavailable, "sample: no server took the job"));
  EXPECT_THAT(std::string(status.message()), testing::HasSubstr(nobody.address()));
  EXPECT_FALSE(client.ListJobs().at(0).answer.ok());

  LayerJob doubles = SmallJob();
  doubles.gram = doubles.gram.to(at::kDouble);
  EXPECT_THAT(client.QuantizeLayer(doubles),
              FailsWith(absl::StatusCode::kInvalidArgument, "sample: gram must be float32"));
}

TEST(TargetsTest, ReadsListsAndKeepsTokensOffTheOpenNetwork) {
  ASSERT_OK_AND_ASSIGN(const auto targets, ParseTargets("a:1, dns:///b.example ,[::1]:3,unix:/s"));
  ASSERT_EQ(targets.size(), 4U);
  EXPECT_EQ(targets[0].name->ToString(), "a:1");
  EXPECT_EQ(targets[1].name->ToString(), "b.example:50051");
  EXPECT_EQ(targets[2].name->host, "::1");
  EXPECT_FALSE(targets[3].name);
  for (const char* bad : {"", " , ", "a:port", "a:70000", ":1", "::1", "http://a:1"}) {
    EXPECT_THAT(ParseTargets(bad), FailsWith(absl::StatusCode::kInvalidArgument, "HOST:PORT"))
        << bad;
  }
  EXPECT_THAT(CheckTokenIsSafe(targets, /*tls=*/false),
              FailsWith(absl::StatusCode::kInvalidArgument, "a:1 in plain text"));
  EXPECT_OK(CheckTokenIsSafe(targets, /*tls=*/true));
  EXPECT_OK(CheckTokenIsSafe({targets[2], targets[3]}, /*tls=*/false));
}

}  // namespace
}  // namespace beacon::test
