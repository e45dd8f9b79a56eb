// Starting and stopping the program, and the embedded server.

#include <ATen/Parallel.h>

#include <csignal>
#include <future>

#include "server/pool/device_check.h"
#include "server/service/backend.h"
#include "server/service/embedded.h"
#include "tests/server/harness/jobs.h"
#include "tests/server/harness/raw_call.h"
#include "tests/server/harness/server_process.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

using ::testing::HasSubstr;

TEST(DrainTest, GoesUnreadyFinishesAcceptedJobsAndExitsCleanly) {
  ServerProcess server({"--memory-budget=6MiB", "--threads=2"});
  const LayerJob job = SmallJob();
  RawCall accepted(server.Channel());
  RawCall queued(server.Channel());
  ASSERT_TRUE(accepted.SendHeader(job).Await(kAccepted));
  queued.SendHeader(job);
  ASSERT_TRUE(Eventually([&] { return server.Metric("beacon_jobs_queued") == 1; }));
  EXPECT_EQ(server.Get("/readyz").code, 200);

  server.Signal(SIGTERM);
  const auto turned_away = FailsWith(absl::StatusCode::kUnavailable, "draining");
  EXPECT_THAT(queued.Finish(), turned_away);
  EXPECT_THAT(RawCall(server.Channel()).SendHeader(job).Finish(), turned_away);
  EXPECT_EQ(server.Get("/readyz").code, 503);
  EXPECT_EQ(server.Get("/livez").code, 200);
  EXPECT_EQ(server.Metric("beacon_draining"), 1);

  EXPECT_OK(accepted.SendTensors(job).Close().Finish());
  EXPECT_EQ(server.Wait(), 0);
  EXPECT_EQ(server.Events("stopped").at(0)["jobs_abandoned"], 0);
}

TEST(DrainTest, GivesUpOnAJobThatOutlastsTheTimeout) {
  ServerProcess server({"--drain-timeout=10ms"});
  RawCall stuck(server.Channel());
  ASSERT_TRUE(stuck.SendHeader(SmallJob()).Await(kAccepted));
  server.Signal(SIGTERM);
  EXPECT_EQ(server.Wait(), 0);
  EXPECT_FALSE(stuck.Finish().ok());
  EXPECT_EQ(server.Events("stopped").at(0)["jobs_abandoned"], 1);
}

TEST(ProgramTest, SaysWhatIsWrongWithItsArguments) {
  const ServerProcess first;
  for (const auto& [arguments, complaint] :
       std::vector<std::pair<std::vector<std::string>, std::string>>{
           {{"--listen", first.address()}, "cannot listen on " + first.address()},
           {{"--listen=127.0.0.1:0", "--memory-budget=lots"}, "'lots' is not a size"},
           {{"--listen=127.0.0.1:0", "--devices=cuda:99"}, "cuda:99"}}) {
    std::vector<std::string> all = arguments;
    all.emplace_back("--metrics-listen=127.0.0.1:0");
    Program program(all);
    EXPECT_GT(program.Wait(), 0);
    EXPECT_THAT(program.Output(), HasSubstr(complaint));
  }
}

TEST(ProgramTest, SelfTestPrintsEachDevicesSpeed) {
  Program program({"--self-test", "--threads=1"});
  EXPECT_EQ(program.Wait(), 0);
  EXPECT_THAT(program.Output(), testing::ContainsRegex(": ok; .* weights/s"));
}

TEST(BackendTest, TheDefaultBudgetLeavesRoomUnderTheLimit) {
  constexpr int64_t kGib = int64_t{1} << 30;
  EXPECT_EQ(DefaultMemoryBudget(kGib), kGib / 4);
  EXPECT_THAT(DefaultMemoryBudget(16 * kGib),
              testing::AllOf(testing::Gt(13 * kGib), testing::Lt(15 * kGib)));
}

TEST(EmbeddedTest, GivesTheBytesOfASeparateServer) {
  // Large enough for several chunks, and for threads to share the factorisation.
  const LayerJob job = SampleJob(200, 640, {});
  const at::Tensor gram = job.gram.clone();
  ASSERT_OK_AND_ASSIGN(const auto channel, StartEmbeddedServer({.devices = "cpu"}));
  ASSERT_OK_AND_ASSIGN(const LayerResult embedded, Client(channel).QuantizeLayer(job));
  EXPECT_TRUE(job.gram.equal(gram));
  EXPECT_TRUE(SameBytes(ServerProcess().Connect().QuantizeLayer(job), embedded.channels));
}

TEST(EmbeddedTest, LeavesTheCallersThreadCountsAlone) {
  const auto on_new_thread = [] {
    return std::async(std::launch::async, at::get_num_threads).get();
  };
  const std::pair before(at::get_num_threads(), on_new_thread());
  ASSERT_OK_AND_ASSIGN(const auto channel,
                       StartEmbeddedServer({.devices = "cpu", .threads = before.first + 1}));
  ASSERT_OK(Client(channel).QuantizeLayer(SmallJob()));
  EXPECT_EQ(std::pair(at::get_num_threads(), on_new_thread()), before);
}

TEST(EmbeddedTest, SurvivesErrorsCancellationAndAThrowingCallback) {
  ASSERT_OK_AND_ASSIGN(const auto channel, StartEmbeddedServer({.devices = "cpu"}));
  const Client client(channel);
  LayerJob bad = SmallJob();
  bad.weight.div_(0);
  EXPECT_THAT(client.QuantizeLayer(bad), FailsWith(absl::StatusCode::kInvalidArgument, "weight"));

  std::stop_source stop;
  const auto stop_now = [&](int64_t, int64_t) { stop.request_stop(); };
  EXPECT_THAT(client.QuantizeLayer(LongJob(), {stop_now, stop.get_token()}),
              FailsWith(absl::StatusCode::kCancelled, ""));
  EXPECT_THAT(client.QuantizeLayer(SmallJob(), {.stop = stop.get_token()}),
              FailsWith(absl::StatusCode::kCancelled, ""));

  const auto throw_now = [](int64_t, int64_t) { throw std::runtime_error("from the callback"); };
  EXPECT_THAT(client.QuantizeLayer(SmallJob(), {throw_now}),
              FailsWith(absl::StatusCode::kInternal, "from the callback"));
  EXPECT_TRUE(SameBytes(client.QuantizeLayer(SmallJob()), SolveDirectly(SmallJob())));
}

}  // namespace
}  // namespace beacon::test
