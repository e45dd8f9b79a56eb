#include <ATen/TensorOperators.h>
#include <gtest/gtest.h>

#include <tuple>
#include <vector>

#include "tests/server/kernels/instruction_sets.h"
#include "tests/server/solver/algorithm1.h"
#include "tests/server/solver/jobs.h"

namespace beacon::test {
namespace {

// A channel may part from the paper only where two cosines were this close.
constexpr double kNearTie = 2e-7;

void ExpectPapersCodes(const std::vector<PaperChannel>& paper, const ChannelResults& results) {
  const QuantizedWeight& got = results.weight;
  size_t equal = 0;
  for (size_t c = 0; c < paper.size(); ++c) {
    const uint8_t* codes = got.codes[c].const_data_ptr<uint8_t>();
    EXPECT_EQ(got.zero_points[c].item<int>(), -paper[c].z);
    if (std::vector<int>(codes, codes + got.codes.size(1)) == paper[c].codes) {
      ++equal;
      EXPECT_NEAR(got.scales[c].item<double>() / paper[c].scale, 1, 1e-5);
    } else {
      EXPECT_LT(paper[c].margin, kNearTie) << "channel " << c;
    }
  }
  EXPECT_GE(equal, paper.size() - 1);
}

class PaperTest : public testing::TestWithParam<std::tuple<int, bool>> {};

TEST_P(PaperTest, GivesTheCodesOfAlgorithm1) {
  const auto [levels, corrected] = GetParam();
  // More inputs than one block of any kernel, and a multiple of none.
  Layer layer(13, 139, 300, levels);
  layer.weight[0].abs_().add_(0.02);
  layer.weight[1].abs_().neg_();
  const SolverOptions options{.method = Method::kBeacon, .levels = levels};
  const auto paper = Algorithm1(layer, levels, options.loops, corrected);
  for (const LayerJob& job :
       {layer.GramJob(options, corrected), layer.FactorJob(options, corrected)}) {
    ForEachInstructionSet([&] { ExpectPapersCodes(paper, Solve(job).channels); });
    SCOPED_TRACE("the GPU's path");
    ExpectPapersCodes(paper, SolveOn(*solver::MakeDeviceBackend(c10::kCPU, {}), job));
  }
}

TEST_P(PaperTest, GreedyPassAloneIsThePapersWithFewerRowsThanInputs) {
  const auto [levels, corrected] = GetParam();
  const Layer layer(20, 50, 30, levels);
  const SolverOptions options{.method = Method::kBeacon, .levels = levels, .loops = 0};
  ExpectPapersCodes(Algorithm1(layer, levels, 0, corrected),
                    Solve(layer.FactorJob(options, corrected)).channels);
}

// At the least-squares scale the error is one less the cosine's square.
TEST_P(PaperTest, CosineNeverFalls) {
  const auto [levels, corrected] = GetParam();
  const Layer layer(40, 150, 400, levels);
  std::vector<at::Tensor> errors;
  for (int loops = 0; loops <= 6; ++loops) {
    const SolverOptions options{.method = Method::kBeacon, .levels = levels, .loops = loops};
    errors.push_back(
        layer.Errors(Solve(layer.GramJob(options, corrected)).channels.weight, corrected));
    if (loops > 0) EXPECT_LE(Max(errors[loops] - errors[loops - 1]), 1e-9) << loops;
  }
  EXPECT_LT(Mean(errors.back()), 0.95 * Mean(errors.front()));
}

INSTANTIATE_TEST_SUITE_P(Beacon, PaperTest,
                         testing::Combine(testing::Values(3, 4, 8, 16), testing::Bool()));

TEST(BeaconTest, PartialCorrectionAndDampingChangeBothMatrices) {
  const Layer layer(32, 60, 200);
  const LayerJob asked = layer.GramJob(
      {.method = Method::kBeacon, .levels = 8, .damping = 0.2, .error_correction = 0.25}, true);
  LayerJob by_hand = layer.GramJob({.method = Method::kBeacon, .levels = 8}, true);
  const at::Tensor diagonal = by_hand.gram.diagonal();
  const at::Tensor damping = ((diagonal + diagonal.median() * 1e-3) * 0.2).diag();
  by_hand.cross = by_hand.gram.lerp(by_hand.cross, 0.25) + damping;
  by_hand.gram = by_hand.gram + damping;
  EXPECT_GE(Agreement(Solve(asked).channels, Solve(by_hand).channels), 0.95);
}

}  // namespace
}  // namespace beacon::test
