#include <ATen/TensorOperators.h>
#include <ATen/ops/zeros.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <vector>

#include "server/solver/solver.h"
#include "tests/server/solver/jobs.h"

namespace beacon::test {
namespace {

using testing::HasSubstr;

std::vector<SolverOptions> EveryTypedGrid() {
  std::vector<SolverOptions> all;
  for (const GridTraits& traits : AllGrids().subspan(1)) {
    all.push_back(WithGrid(
        {.levels = 8, .group_size = 64, .scale_type = c10::kBFloat16, .compare_to_rtn = true},
        traits.grid));
  }
  return all;
}

void ExpectStorable(const QuantizedWeight& weight, const SolverOptions& options) {
  const GridTraits& grid = TraitsOf(options.grid);
  EXPECT_LT(Max(weight.codes), options.levels);
  EXPECT_TRUE((weight.zero_points == grid.zero_point).all().item<bool>());
  ASSERT_EQ(weight.offsets.defined(), grid.has_offsets);
  for (const auto& [numbers, of_blocks] :
       {std::pair{weight.scales, weight.block_scales}, {weight.offsets, weight.block_offsets}}) {
    if (!numbers.defined()) continue;
    ASSERT_EQ(of_blocks.defined(), grid.block_size > 0);
    const at::Tensor& stored = grid.block_size > 0 ? of_blocks : numbers;
    EXPECT_TRUE(stored.isfinite().all().item<bool>());
    EXPECT_TRUE(stored.to(options.scale_type).to(at::kFloat).equal(stored));
    if (grid.block_size == 0) continue;
    const at::Tensor quanta = of_blocks.repeat_interleave(grid.block_size / grid.group_size, 1);
    const at::Tensor multiples = (numbers / quanta).round();
    EXPECT_TRUE((multiples * quanta).equal(numbers));
    EXPECT_LE(Max(multiples), grid.most_multiple);
    EXPECT_LE(Max(-multiples), -grid.least_multiple);
  }
}

TEST(TypedGridsTest, EachMethodStoresExactlyAndReportsItsTrueError) {
  const Layer layer(20, 512, 1024);
  for (SolverOptions options : EveryTypedGrid()) {
    std::vector<double> errors;
    for (const Method method : {Method::kRtn, Method::kGptq, Method::kBeaconPlus}) {
      SCOPED_TRACE(MethodName(method) + " in " + TraitsOf(options.grid).name);
      options.method = method;
      options.damping = 0.01;
      const ChannelResults got = Solve(layer.GramJob(options)).channels;
      ExpectStorable(got.weight, options);
      EXPECT_TRUE(got.errors.to(at::kDouble).allclose(layer.Errors(got.weight), 0.01));
      errors.push_back(Mean(got.errors));
      EXPECT_NEAR(Mean(got.rtn_errors) / errors.front(), 1, 1e-3);
    }
    EXPECT_LT(errors[2], 0.5 * errors[0]) << TraitsOf(options.grid).name;
    EXPECT_LT(errors[2], 0.85 * errors[1]) << TraitsOf(options.grid).name;
  }
}

TEST(TypedGridsTest, SweepsLowerTheError) {
  const Layer layer(32, 256, 400);
  for (SolverOptions options : EveryTypedGrid()) {
    options.damping = 0.001;
    const double swept = Mean(Solve(layer.GramJob(options)).channels.errors);
    options.loops = 0;
    EXPECT_LT(swept, Mean(Solve(layer.GramJob(options)).channels.errors))
        << TraitsOf(options.grid).name;
  }
}

TEST(TypedGridsTest, CorrectionMatchesTheFloatOutputsLength) {
  const Layer layer(20, 256, 600);
  for (const SolverOptions& options : EveryTypedGrid()) {
    SCOPED_TRACE(TraitsOf(options.grid).name);
    LayerJob job = layer.GramJob(options, /*corrected=*/true);
    job.output_norms = layer.OutputNorms() * 1.1;
    const QuantizedWeight weight = Solve(job).channels.weight;
    ExpectStorable(weight, options);
    const at::Tensor lengths = layer.x.mm(weight.Decode().to(at::kDouble).t()).norm(2, 0);
    EXPECT_TRUE(lengths.allclose(job.output_norms.to(at::kDouble), 0.02));
  }
}

TEST(TypedGridsTest, HardChannelsAndDeadInputs) {
  const Layer layer(8, 512, 100);
  layer.x.narrow(1, 64, 70).zero_();
  layer.weight[0].zero_();
  layer.weight[1].fill_(-0.25);
  layer.weight[2].abs_();
  layer.weight[3].mul_(1e-30);
  layer.weight[4].mul_(1e-4);
  layer.weight[5].mul_(1e4);
  for (const SolverOptions& options : EveryTypedGrid()) {
    SCOPED_TRACE(TraitsOf(options.grid).name);
    const LayerResult got = Solve(layer.GramJob(options));
    ExpectStorable(got.channels.weight, options);
    EXPECT_EQ(got.notes.dead_inputs, 70);
    EXPECT_TRUE((got.channels.errors <= got.channels.rtn_errors).all().item<bool>());
    const at::Tensor decoded = got.channels.weight.Decode();
    EXPECT_EQ(Max(decoded[0].abs()), 0);
    EXPECT_LT(Max((decoded[1] + 0.25).abs()), 1e-3);
    // No data tells of these weights, so they stay near what they were.
    const auto dead = [](const at::Tensor& weight) { return weight.slice(0, 6).narrow(1, 64, 70); };
    EXPECT_LT(Mean(dead(decoded - layer.weight).square()), 0.8 * Mean(dead(layer.weight).square()));
  }
}

TEST(TypedGridsTest, OneHugeInputIsNoWorseThanByRounding) {
  const Layer layer(8, 256, 100);
  layer.x.select(1, 30).mul_(1e6);
  for (const SolverOptions& options : EveryTypedGrid()) {
    SCOPED_TRACE(TraitsOf(options.grid).name);
    const ChannelResults got = Solve(layer.GramJob(options)).channels;
    ExpectStorable(got.weight, options);
    EXPECT_TRUE((got.errors <= got.rtn_errors).all().item<bool>());
  }
}

TEST(TypedGridsTest, ThreadBodiesAgreeWithSimd) {
  const Layer layer(20, 256, 400);
  for (const SolverOptions& options : EveryTypedGrid()) {
    SCOPED_TRACE(TraitsOf(options.grid).name);
    LayerJob job = layer.GramJob(options, /*corrected=*/true);
    job.output_norms = layer.OutputNorms();
    const ChannelResults simd = Solve(job).channels;
    const ChannelResults got = SolveOn(*solver::MakeDeviceBackend(c10::kCPU, {}), job);
    ExpectStorable(got.weight, options);
    EXPECT_GE(Agreement(simd, got), 0.7);
    EXPECT_NEAR(Mean(got.errors) / Mean(simd.errors), 1, 0.02);
  }
}

TEST(TypedGridsTest, AChannelDoesNotDependOnItsTile) {
  const Layer layer(50, 256, 400);
  const auto job = Prepare(layer.GramJob(WithGrid({}, Grid::kQ4K), true), {}).value();
  const QuantizedWeight whole = job->Solve(0, 50, {})->weight;
  EXPECT_TRUE(job->Solve(37, 42, {})->weight.Decode().equal(whole.Channels(37, 5).Decode()));
}

TEST(TypedGridsTest, RefusesWhatTheGridCannotHold) {
  const auto refusal = [](const SolverOptions& options, int64_t inputs, double largest = 1) {
    const LayerJob job{.options = options,
                       .weight = at::zeros({2, inputs}).fill_(largest),
                       .gram = at::zeros({inputs, inputs})};
    return std::string(Prepare(job, {}).status().message());
  };
  EXPECT_THAT(refusal(WithGrid({}, Grid::kQ4K), 288), HasSubstr("multiple of 256"));
  EXPECT_THAT(refusal({.levels = 8, .grid = Grid::kQ4K}, 256), HasSubstr("16 levels"));
  EXPECT_THAT(refusal(WithGrid({}, Grid::kAffine), 256), HasSubstr("group size from"));
  EXPECT_THAT(refusal(WithGrid({.method = Method::kBeacon}, Grid::kQ40), 32),
              HasSubstr("only the uniform grid"));
  EXPECT_THAT(refusal(WithGrid({}, Grid::kQ41), 32, 1e6), HasSubstr("reaches at most"));
}

}  // namespace
}  // namespace beacon::test
