// What a server makes of good and malformed streams.

#include <limits>
#include <memory>

#include "common/runtime.h"
#include "common/wire/header.h"
#include "common/wire/results.h"
#include "server/pool/device_check.h"
#include "tests/server/harness/jobs.h"
#include "tests/server/harness/raw_call.h"
#include "tests/server/harness/server_process.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

class ProtocolTest : public testing::Test {
 protected:
  static void SetUpTestSuite() { server_ = std::make_unique<ServerProcess>(); }
  static void TearDownTestSuite() { server_.reset(); }
  void TearDown() override { EXPECT_TRUE(server_->BecomesIdle()); }

  static v1::TensorChunk Chunk(uint64_t offset, size_t size,
                               v1::TensorRole role = v1::TENSOR_ROLE_WEIGHT) {
    v1::TensorChunk chunk;
    chunk.set_role(role);
    chunk.set_offset(offset);
    chunk.set_data(std::string(size, '\0'));
    return chunk;
  }

  inline static std::unique_ptr<ServerProcess> server_;
  LayerJob job_ = SmallJob();
  v1::JobHeader header_ = EncodeHeader(job_);
  RawCall call_{server_->Channel()};
};

TEST_F(ProtocolTest, EveryMethodAndShapeGivesTheSolversBytes) {
  const Client client = server_->Connect();
  for (const Method method :
       {Method::kBeaconPlus, Method::kBeacon, Method::kGptq, Method::kGptqStar, Method::kRtn}) {
    for (const auto& [channels, inputs] : {std::pair{1, 1}, {1, 7}, {48, 100}}) {
      const LayerJob job = SampleJob(channels, inputs, {.method = method, .compare_to_rtn = true});
      EXPECT_TRUE(SameBytes(client.QuantizeLayer(job), SolveDirectly(job)))
          << MethodName(method) << " " << channels << "x" << inputs;
    }
  }
}

TEST_F(ProtocolTest, CarriesFactorsNormsGroupsAndHalfTypes) {
  job_.options = {
      .levels = 3, .group_size = 16, .zero_point_in_range = true, .scale_type = at::kHalf};
  job_.output_norms = job_.weight.mm(job_.gram).mul(job_.weight).sum(1).sqrt();
  job_.weighted_cross = job_.weight.mm(std::exchange(job_.cross, {}).t());
  job_.weight = job_.weight.to(at::kBFloat16);
  EXPECT_TRUE(SameBytes(server_->Connect().QuantizeLayer(job_), SolveDirectly(job_)));

  LayerJob factored = SmallJob();
  factored.r = std::exchange(factored.gram, {}).narrow(0, 0, 20).to(at::kHalf);
  factored.l = std::exchange(factored.cross, {}).t().narrow(0, 0, 20);
  EXPECT_TRUE(SameBytes(server_->Connect().QuantizeLayer(factored), SolveDirectly(factored)));
}

TEST_F(ProtocolTest, ReturnsTheNotes) {
  job_.cross.reset();
  job_.gram.select(0, 3).zero_();
  job_.gram.select(1, 3).zero_();
  ASSERT_OK_AND_ASSIGN(const LayerResult result, server_->Connect().QuantizeLayer(job_));
  EXPECT_EQ(result.notes.dead_inputs, 1);
  EXPECT_DOUBLE_EQ(result.notes.damping, DampingOf(job_.options));
}

TEST_F(ProtocolTest, RangesGetJustTheirChannelsWithTheWholeJobsBytes) {
  const std::vector<ChannelRange> ranges = {{5, 6}, {9, 70}, {149, 150}};
  for (const ChannelRange& range : ranges) {
    header_.add_ranges()->set_begin(range.begin);
    header_.mutable_ranges()->rbegin()->set_end(range.end);
  }
  call_.Send(header_).SendTensors(job_).Close();
  const ChannelResults got = AllocateResults(*DecodeHeader(header_));
  int64_t count = 0;
  while (const auto response = call_.Await(kChannels)) {
    ASSERT_OK(DecodeResults(response->channels(), got));
    count += response->channels().range().end() - response->channels().range().begin();
  }
  ASSERT_OK(call_.Finish());
  EXPECT_EQ(count, CountChannels(ranges));
  const ChannelResults whole = SolveDirectly(job_);
  for (const ChannelRange& range : ranges) {
    EXPECT_TRUE(SameBytes(NarrowResults(got, range.begin, range.size()),
                          NarrowResults(whole, range.begin, range.size())));
  }
}

TEST_F(ProtocolTest, RefusesAnEmptyStream) {
  EXPECT_THAT(call_.Close().Finish(), FailsWith(kInvalid, "no header"));
}

TEST_F(ProtocolTest, RefusesAChunkBeforeTheHeader) {
  EXPECT_THAT(call_.Send(Chunk(0, 4)).Finish(), FailsWith(kInvalid, "must be the job's header"));
}

TEST_F(ProtocolTest, RefusesASecondHeader) {
  EXPECT_THAT(call_.Send(header_).Send(header_).Finish(), FailsWith(kInvalid, "must be a chunk"));
}

TEST_F(ProtocolTest, RefusesARepeatedChunk) {
  EXPECT_THAT(call_.Send(header_).Send(Chunk(0, 4)).Send(Chunk(0, 4)).Finish(),
              FailsWith(kInvalid, "sample: a chunk of weight is repeated"));
}

TEST_F(ProtocolTest, RefusesAGap) {
  EXPECT_THAT(call_.Send(header_).Send(Chunk(uint64_t{1} << 63, 4)).Finish(),
              FailsWith(kInvalid, "weight is missing"));
}

TEST_F(ProtocolTest, RefusesBytesPastATensorsEnd) {
  call_.Send(header_).SendTensors(job_).Send(Chunk(job_.weight.nbytes(), 1));
  EXPECT_THAT(call_.Finish(), FailsWith(kInvalid, "too long"));
}

TEST_F(ProtocolTest, RefusesAChunkAboveTheMessageLimit) {
  EXPECT_THAT(call_.Send(header_).Send(Chunk(0, 5 << 20)).Finish(),
              FailsWith(absl::StatusCode::kResourceExhausted, "larger than max"));
}

TEST_F(ProtocolTest, RefusesAnUndeclaredTensor) {
  EXPECT_THAT(call_.Send(header_).Send(Chunk(0, 4, v1::TENSOR_ROLE_R)).Finish(),
              FailsWith(kInvalid, "does not declare"));
}

TEST_F(ProtocolTest, RefusesAnUploadThatEndsEarly) {
  EXPECT_THAT(call_.Send(header_).Send(Chunk(0, 4)).Close().Finish(),
              FailsWith(kInvalid, "chunks of weight missing: 4 of its"));
}

TEST_F(ProtocolTest, RefusesAnUnknownMethod) {
  header_.mutable_options()->set_method(static_cast<v1::Method>(77));
  EXPECT_THAT(call_.Send(header_).Finish(), FailsWith(kInvalid, "unknown method 77"));
}

TEST_F(ProtocolTest, RefusesAShapeWhoseSizeOverflowsFromTheHeaderAlone) {
  header_.mutable_tensors(0)->set_shape(0, int64_t{1} << 62);
  EXPECT_FALSE(call_.Send(header_).Await(kAccepted));
  EXPECT_THAT(call_.Finish(),
              FailsWith(kInvalid, "weight has the shape [4611686018427387904, 48]"));
}

TEST_F(ProtocolTest, NamesTheJobAndTheTensorOfANanOnce) {
  job_.gram[1][1] = std::numeric_limits<float>::quiet_NaN();
  const absl::Status status = server_->Connect().QuantizeLayer(job_).status();
  EXPECT_EQ(status.code(), kInvalid);
  EXPECT_THAT(std::string(status.message()), testing::StartsWith("sample: gram holds a NaN"));
}

TEST_F(ProtocolTest, ReportsItself) {
  const auto answers = server_->Connect().GetServerInfo();
  ASSERT_EQ(answers.size(), 1U);
  EXPECT_EQ(answers[0].address, server_->address());
  ASSERT_OK_AND_ASSIGN(const ServerInfo info, absl::StatusOr(answers[0].answer));
  EXPECT_EQ(info.version, Version());
  EXPECT_EQ(info.devices.at(0).name, "cpu");
  EXPECT_EQ(info.devices.at(0).workers, AvailableCpus());
  EXPECT_LT(info.memory_budget_bytes, MemoryLimitBytes());
  EXPECT_GE(info.max_inputs, 28672);
  EXPECT_GE(info.max_channels, 262144);
}

TEST_F(ProtocolTest, ListsAndLogsAJobWithItsLabelMadeHarmless) {
  job_.name = "q\"\n\x1b[2J\xff é";
  const std::string shown = R"(q"\x0a\x1b[2J\xff é)";
  const auto accepted = call_.SendHeader(job_).Await(kAccepted).value().accepted();
  const std::vector<JobInfo> jobs = server_->Connect().ListJobs().at(0).answer.value();
  ASSERT_EQ(jobs.size(), 1U);
  EXPECT_THAT(jobs[0], testing::FieldsAre(accepted.job_id(), shown, "uploading", "beacon-plus", 8,
                                          48, 150, 0, accepted.reserved_bytes(), testing::_));
  EXPECT_EQ(server_->Metric("beacon_channels_outstanding"), 150);

  const double channels = server_->Metric("beacon_channels_done_total");
  const double solves = server_->Metric("beacon_job_solve_seconds_count");
  ASSERT_OK(call_.SendTensors(job_).Close().Finish());
  EXPECT_EQ(server_->Metric("beacon_channels_done_total"), channels + 150);
  EXPECT_EQ(server_->Metric("beacon_job_solve_seconds_count"), solves + 1);
  const nlohmann::json line = server_->Events("job").back();
  EXPECT_EQ(line["id"], accepted.job_id());
  EXPECT_EQ(line["name"], shown);
  EXPECT_EQ(line["outcome"], "ok");
  EXPECT_THAT(server_->Get("/metrics").body, testing::Not(testing::HasSubstr("[2J")));
}

}  // namespace
}  // namespace beacon::test
