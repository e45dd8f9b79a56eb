#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_cholesky.h>
#include <gtest/gtest.h>

#include <vector>

#include "server/solver/constants.h"
#include "tests/server/kernels/instruction_sets.h"
#include "tests/server/solver/jobs.h"

namespace beacon::test {
namespace {

double MeanError(const Layer& layer, const SolverOptions& options) {
  return Mean(layer.Errors(Solve(layer.GramJob(options)).channels.weight));
}

// GPTQ as published: quantize a column, then spread its error by the inverse's Cholesky factor.
at::Tensor TextbookGptq(const Layer& layer, const QuantizedWeight& grids, int levels) {
  const int64_t inputs = layer.x.size(1);
  at::Tensor gram = layer.x.t().mm(layer.x);
  const at::Tensor diagonal = gram.diagonal().clone();
  const at::Tensor order = diagonal.argsort(0, /*descending=*/true);
  gram.diagonal().add_((diagonal + diagonal.median() * 1e-3) * 0.01);
  gram = gram.index_select(0, order).index_select(1, order);
  const at::Tensor u = at::linalg_cholesky(gram.inverse(), /*upper=*/true);
  const at::Tensor w = layer.weight.to(at::kDouble).index_select(1, order);
  at::Tensor codes = grids.codes.clone();
  for (int64_t t = 0; t < inputs; ++t) {
    const int64_t input = order[t].item<int64_t>();
    const int64_t group = input / (inputs / grids.scales.size(1));
    const at::Tensor scale = grids.scales.select(1, group).to(at::kDouble);
    const at::Tensor zero = grids.zero_points.select(1, group);
    const at::Tensor code = ((w.select(1, t) / scale).round() + zero).clamp(0, levels - 1);
    codes.select(1, input).copy_(code);
    w.sub_(((w.select(1, t) - scale * (code - zero)) / u[t][t]).outer(u[t]));
  }
  return codes;
}

TEST(MethodsTest, RtnIsThePapersFormula) {
  const Layer layer(37, 96, 1);
  for (const int64_t size : {96, 32}) {
    const SolverOptions options{.method = Method::kRtn, .levels = 8, .group_size = size};
    const ChannelResults got = Solve({.options = options, .weight = layer.weight}).channels;
    const at::Tensor w = layer.weight.view({37, -1, size});
    const at::Tensor scales = (w.amax(2, true) - w.amin(2, true)) / 7;
    const at::Tensor z = (w.amin(2, true) / scales).round();
    EXPECT_TRUE(got.weight.scales.equal(scales.squeeze(2)));
    EXPECT_TRUE(got.weight.zero_points.equal(-z.squeeze(2).to(at::kInt)));
    EXPECT_TRUE(
        got.weight.codes.equal(((w / scales).round() - z).clamp(0, 7).flatten(1).to(at::kByte)));
    const at::Tensor misses = got.weight.Decode() - layer.weight;
    EXPECT_TRUE(got.errors.allclose(misses.square().sum(1) / layer.weight.square().sum(1), 1e-4));
  }
}

TEST(MethodsTest, GptqIsTheTextbooksOnMinMaxGrids) {
  const Layer layer(40, 225, 500);
  for (const int64_t size : {0, 25}) {
    SolverOptions options{.method = Method::kGptq, .levels = 8, .group_size = size};
    const QuantizedWeight got = Solve(layer.GramJob(options)).channels.weight;
    options.method = Method::kRtn;
    const QuantizedWeight rtn = Solve(layer.GramJob(options)).channels.weight;
    EXPECT_TRUE(got.scales.equal(rtn.scales));
    EXPECT_GE(Mean((got.codes == TextbookGptq(layer, rtn, 8)).all(1)), 0.95);
  }
}

TEST(MethodsTest, GptqStarIsGptqOnBeaconsScales) {
  const Layer layer(40, 75, 200);
  const auto solve = [&](Method method) {
    return Solve(layer.GramJob({.method = method, .levels = 4})).channels.weight;
  };
  const QuantizedWeight beacon = solve(Method::kBeacon);
  const QuantizedWeight star = solve(Method::kGptqStar);
  EXPECT_TRUE(star.scales.equal(beacon.scales));
  EXPECT_GE(Mean((star.codes == TextbookGptq(layer, beacon, 4)).all(1)), 0.95);
}

TEST(MethodsTest, DefaultBeatsTheOthersAtLowBits) {
  const Layer layer(64, 256, 1000);
  for (const int levels : {3, 4, 8}) {
    const double plus = MeanError(layer, {.levels = levels});
    for (const Method method : {Method::kBeacon, Method::kGptq, Method::kGptqStar, Method::kRtn}) {
      EXPECT_LT(plus, MeanError(layer, {.method = method, .levels = levels})) << MethodName(method);
    }
  }
}

TEST(MethodsTest, SweepsAndSmallerGroupsHelp) {
  const Layer layer(32, 192, 600);
  double previous = 1;
  for (const int64_t size : {0, 48, 16}) {
    const double swept = MeanError(layer, {.levels = 4, .group_size = size});
    EXPECT_LT(swept, 0.99 * MeanError(layer, {.levels = 4, .loops = 0, .group_size = size}));
    EXPECT_LT(swept, previous);
    previous = swept;
  }
}

TEST(MethodsTest, ErrorsAreWhatTheDataGives) {
  const Layer layer(20, 96, 300);
  for (const Method method : kAllMethods) {
    for (const int levels : {4, 256}) {
      for (const double correction : {0.0, 0.5, 1.0}) {
        SCOPED_TRACE(testing::Message()
                     << MethodName(method) << " " << levels << " " << correction);
        const bool corrected = correction > 0;
        SolverOptions options{.method = method,
                              .levels = levels,
                              .error_correction = correction,
                              .scale_type = c10::kBFloat16,
                              .compare_to_rtn = true};
        if (correction == 1 && method == Method::kBeaconPlus) options.group_size = 32;
        LayerJob job = layer.GramJob(options, true);
        job.output_norms = layer.OutputNorms();
        const ChannelResults got = Solve(job).channels;
        job.options.method = Method::kRtn;
        const QuantizedWeight rtn = Solve(job).channels.weight;
        EXPECT_LT(Max((got.errors / layer.Errors(got.weight, corrected) - 1).abs()), 2e-3);
        EXPECT_LT(Max((got.rtn_errors / layer.Errors(rtn, corrected) - 1).abs()), 2e-3);
      }
    }
  }
}

TEST(MethodsTest, WithoutNormsErrorsAreOfTheReachableOutput) {
  const Layer layer(20, 60, 200);
  const LayerJob job = layer.FactorJob({.method = Method::kBeacon, .levels = 64}, true);
  const ChannelResults got = Solve(job).channels;
  const at::Tensor wanted = job.l.mm(layer.weight.t());
  const at::Tensor misses = job.r.mm(got.weight.Decode().t()) - wanted;
  EXPECT_TRUE(got.errors.allclose(misses.square().sum(0) / wanted.square().sum(0), 0.01));
}

TEST(MethodsTest, CorrectionBringsTheOutputNearerToTheFloatModels) {
  const Layer layer(32, 96, 300);
  for (const Method method : {Method::kBeaconPlus, Method::kBeacon, Method::kGptq}) {
    const auto error = [&](double strength) {
      const SolverOptions options{.method = method, .levels = 64, .error_correction = strength};
      return Mean(layer.Errors(Solve(layer.GramJob(options, true)).channels.weight, true));
    };
    EXPECT_LT(error(0.5), 0.9 * error(0)) << MethodName(method);
  }
}

TEST(MethodsTest, WeightedCrossStandsInForCross) {
  const Layer layer(32, 96, 300);
  LayerJob job = layer.GramJob({.levels = 8}, true);
  const ChannelResults with_cross = Solve(job).channels;
  job.weighted_cross = layer.weight.mm(job.cross.t());
  job.cross.reset();
  EXPECT_GE(Agreement(with_cross, Solve(job).channels), 0.9);
}

TEST(MethodsTest, DefaultMatchesTheFloatOutputsLength) {
  const Layer layer(32, 96, 300);
  for (const int64_t size : {0, 32}) {
    LayerJob job = layer.GramJob({.levels = 4, .group_size = size}, true);
    job.output_norms = layer.OutputNorms();
    const at::Tensor outputs = layer.x.to(at::kFloat).mm(Solve(job).channels.weight.Decode().t());
    EXPECT_TRUE(outputs.square().sum(0).sqrt().allclose(job.output_norms, 1e-4));
  }
}

// The GPU's path has no rough products, so it is the reference here.
TEST(MethodsTest, RoughProductsCostAWideLayerNothing) {
  const Layer layer(32, solver::kLeastRoughInputs, 512);
  layer.x.select(1, 5).mul_(300);
  layer.x.narrow(1, 10, 20).div_(300);
  for (const int levels : {4, 256}) {
    const LayerJob job = layer.GramJob({.levels = levels, .compare_to_rtn = true});
    const ChannelResults rough = Solve(job).channels;
    const ChannelResults full = SolveOn(*solver::MakeDeviceBackend(c10::kCPU, {}), job);
    const at::Tensor errors = layer.Errors(rough.weight);
    EXPECT_NEAR(Mean(errors / layer.Errors(full.weight)), 1, 0.03);
    EXPECT_LT(Max((rough.errors / errors - 1).abs()), 0.03);
    EXPECT_LT(Max((rough.rtn_errors / full.rtn_errors - 1).abs()), 0.01);
  }
}

TEST(MethodsTest, InstructionSetsAgree) {
  const Layer layer(33, 210, 400);
  for (const int64_t size : {0, 35}) {
    const LayerJob job = layer.GramJob({.levels = 8, .group_size = size}, true);
    const ChannelResults best = Solve(job).channels;
    ForEachInstructionSet([&] { EXPECT_GE(Agreement(best, Solve(job).channels), 0.9); });
  }
}

}  // namespace
}  // namespace beacon::test
