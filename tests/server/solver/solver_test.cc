#include "server/solver/solver.h"

#include <ATen/Parallel.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <future>
#include <vector>

#include "tests/server/solver/jobs.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

TEST(SolverTest, BytesDependOnNeitherTilesNorThreads) {
  const Layer layer(100, 520, 600);
  for (const Method method : kAllMethods) {
    const LayerJob job = layer.GramJob({.method = method, .levels = 8}, true);
    at::set_num_threads(1);
    const ChannelResults whole = Solve(job).channels;
    at::set_num_threads(3);
    ASSERT_OK_AND_ASSIGN(const auto prepared, Prepare(job, {}));
    const auto copy = prepared->CopyTo(c10::kCPU);
    constexpr int64_t kTile = 37;
    std::vector<std::future<ChannelResults>> tiles;
    for (int64_t begin = 0; begin < 100; begin += kTile) {
      tiles.push_back(std::async(std::launch::async, [&, begin] {
        return copy->Solve(begin, std::min<int64_t>(begin + kTile, 100), {}).value();
      }));
    }
    for (size_t i = 0; i < tiles.size(); ++i) {
      const ChannelResults tile = tiles[i].get();
      const QuantizedWeight expected = whole.weight.Channels(i * kTile, tile.errors.size(0));
      EXPECT_TRUE(tile.weight.codes.equal(expected.codes));
      EXPECT_TRUE(tile.weight.scales.equal(expected.scales));
      EXPECT_TRUE(tile.errors.equal(whole.errors.narrow(0, i * kTile, tile.errors.size(0))));
    }
  }
  at::set_num_threads(1);
}

TEST(SolverTest, StopsWhenAsked) {
  const LayerJob job = Layer(8, 40, 50).GramJob({});
  const std::stop_source stop;
  ASSERT_OK_AND_ASSIGN(const auto prepared, Prepare(job, stop.get_token()));
  stop.request_stop();
  EXPECT_THAT(prepared->Solve(0, 8, stop.get_token()), FailsWith(absl::StatusCode::kCancelled, ""));
  EXPECT_THAT(Prepare(job, stop.get_token()), FailsWith(absl::StatusCode::kCancelled, ""));
  EXPECT_THAT(prepared->Solve(4, 9, {}), FailsWith(absl::StatusCode::kInvalidArgument, "[4, 9)"));
}

TEST(SolverTest, EstimatesOfAbsurdShapesDoNotWrap) {
  const int64_t huge = int64_t{1} << 40;
  EXPECT_GT(EstimateMemory({.channels = huge, .inputs = huge}).host, int64_t{1} << 59);
}

TEST(SolverTest, LikelyMemoryLiesBetweenTheUploadAndTheReservation) {
  for (const Method method : {Method::kBeaconPlus, Method::kBeacon, Method::kGptq, Method::kRtn}) {
    for (const bool corrected : {false, true}) {
      const JobShape shape{.channels = 512,
                           .inputs = 256,
                           .upload_bytes = int64_t{4} * 256 * (512 + (corrected ? 2 : 1) * 256),
                           .has_float_inputs = corrected,
                           .options = {.method = method, .error_correction = corrected ? 0.5 : 0}};
      EXPECT_GT(LikelyHostBytes(shape, corrected), shape.upload_bytes);
      EXPECT_LE(LikelyHostBytes(shape, corrected), EstimateMemory(shape).host);
    }
  }
}

}  // namespace
}  // namespace beacon::test
