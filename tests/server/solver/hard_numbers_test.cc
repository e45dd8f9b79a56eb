#include <ATen/TensorOperators.h>
#include <gtest/gtest.h>

#include <cmath>
#include <limits>
#include <random>
#include <string>

#include "server/solver/solver.h"
#include "tests/server/solver/jobs.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

constexpr absl::StatusCode kInvalid = absl::StatusCode::kInvalidArgument;

void ExpectSound(const ChannelResults& results, const SolverOptions& options) {
  const QuantizedWeight& w = results.weight;
  EXPECT_TRUE((w.scales.isfinite() & (w.scales > 0)).all().item<bool>());
  EXPECT_TRUE(w.scales.equal(w.scales.to(options.scale_type).to(at::kFloat)));
  EXPECT_TRUE((results.errors.isfinite() & (results.errors >= 0)).all().item<bool>());
  EXPECT_LT(Max(w.codes), options.levels);
  if (options.centred_zero_point) {
    EXPECT_TRUE(
        ((w.zero_points == options.levels / 2) | (w.zero_points == (options.levels - 1) / 2))
            .all()
            .item<bool>());
  }
  if (!options.zero_point_in_range) return;
  EXPECT_TRUE(((w.zero_points >= 0) & (w.zero_points < options.levels)).all().item<bool>());
}

class EveryMethodTest : public testing::TestWithParam<Method> {
 protected:
  static LayerResult SolveSoundly(const LayerJob& job) {
    LayerResult result = Solve(job);
    ExpectSound(result.channels, job.options);
    return result;
  }

  SolverOptions options_{.method = GetParam(), .levels = 8};
};

TEST_P(EveryMethodTest, DegenerateCalibration) {
  Layer few_rows(40, 100, 3);
  Layer equal_columns(40, 100, 200);
  equal_columns.x.narrow(1, 1, 60).copy_(equal_columns.x.narrow(1, 0, 1));
  Layer huge_column(40, 100, 200);
  huge_column.x.select(1, 7).mul_(1e6);
  for (const Layer& layer : {few_rows, equal_columns, huge_column}) {
    const at::Tensor rtn =
        layer.Errors(Solve(layer.GramJob({.method = Method::kRtn, .levels = 8})).channels.weight);
    for (const LayerJob& job : {layer.GramJob(options_), layer.FactorJob(options_)}) {
      const at::Tensor errors = layer.Errors(SolveSoundly(job).channels.weight);
      if (GetParam() == Method::kBeaconPlus) EXPECT_LE(Max(errors / rtn), 1.001);
    }
    SolveSoundly(layer.GramJob(options_, true));
  }
}

TEST_P(EveryMethodTest, PowersOfTwoChangeNoCode) {
  const Layer layer(20, 50, 100);
  const ChannelResults plain = Solve(layer.GramJob(options_, true)).channels;
  const ChannelResults plain_factors = Solve(layer.FactorJob(options_, true)).channels;
  for (const double factor : {0x1p-81, 0x1p81}) {
    LayerJob job = layer.GramJob(options_, true);
    job.gram.mul_(factor);
    job.cross.mul_(factor);
    EXPECT_EQ(Agreement(plain, Solve(job).channels), 1);
    // The squares of these are beyond float32.
    job = layer.FactorJob(options_, true);
    for (const at::Tensor& tensor : {job.r, job.l, job.weight}) tensor.mul_(factor);
    const ChannelResults scaled = Solve(job).channels;
    EXPECT_EQ(Agreement(plain_factors, scaled), 1);
    EXPECT_TRUE(scaled.weight.scales.equal(plain_factors.weight.scales * factor));
  }
}

TEST_P(EveryMethodTest, NarrowTypesAreWidenedFirst) {
  const Layer layer(20, 50, 100);
  for (const at::ScalarType type : {at::kHalf, at::kBFloat16}) {
    LayerJob narrow = layer.FactorJob(options_);
    narrow.r = (narrow.r * (6e4 / Max(narrow.r.abs()))).to(type);
    narrow.weight = (narrow.weight * 1e5).to(type);
    LayerJob wide = narrow;
    wide.r = narrow.r.to(at::kFloat);
    wide.weight = narrow.weight.to(at::kFloat);
    EXPECT_EQ(Agreement(SolveSoundly(narrow).channels, Solve(wide).channels), 1);
  }
}

TEST_P(EveryMethodTest, DeadInputsAreRoundedToNearest) {
  for (const int64_t dead : {5, 50}) {
    const Layer layer(20, 50, 100);
    layer.x.narrow(1, 0, dead).zero_();
    for (const bool corrected : {false, true}) {
      const LayerResult result = SolveSoundly(layer.GramJob(options_, corrected));
      const QuantizedWeight& w = result.channels.weight;
      const at::Tensor nearest = ((layer.weight / w.scales).round() + w.zero_points).clamp(0, 7);
      EXPECT_EQ(result.notes.dead_inputs, dead);
      EXPECT_TRUE((w.codes == nearest).narrow(1, 0, dead).all().item<bool>());
      EXPECT_LT(Mean((w.Decode() - layer.weight).square() / Mean(layer.weight.square())), 0.3);
    }
  }
}

TEST_P(EveryMethodTest, OddChannels) {
  const Layer layer(8, 50, 100);
  const at::Tensor& w = layer.weight;
  w[0].zero_();
  w[1].fill_(0.37);
  w[2].fill_(-1e-30);
  w[3].abs_().add_(0.1);
  w[4].abs_().add_(0.1).neg_();
  w[5].mul_(1e-30);
  w[6].mul_(1e-6).add_(1);
  w[7].mul_(1e37);
  for (const bool in_range : {false, true}) {
    options_.zero_point_in_range = in_range;
    for (const bool corrected : {false, true}) {
      const QuantizedWeight got = SolveSoundly(layer.GramJob(options_, corrected)).channels.weight;
      EXPECT_TRUE(got.Decode().narrow(0, 0, 3).equal(w.narrow(0, 0, 3)));
      EXPECT_LT(Max(layer.Errors(got).slice(0, 1)), 0.1);
      EXPECT_EQ(got.zero_points[3].item<int>() < 0, !in_range);
    }
  }
}

TEST_P(EveryMethodTest, CentredGridsHoldOneSignedAndConstantChannels) {
  const Layer layer(4, 50, 100);
  layer.weight[0].fill_(-0.37);
  layer.weight[1].abs_();
  layer.weight[2].abs_().neg_();
  options_.levels = 16;
  options_.centred_zero_point = true;
  const QuantizedWeight got = SolveSoundly(layer.GramJob(options_)).channels.weight;
  EXPECT_TRUE(got.Decode()[0].equal(layer.weight[0]));
  EXPECT_LT(Max(layer.Errors(got)), 0.05);
}

TEST_P(EveryMethodTest, RefusesACrossMatrixOutOfScaleWithTheGramMatrix) {
  options_.error_correction = 1;
  LayerJob job = Layer(4, 50, 100).GramJob(options_, true);
  job.gram.mul_(1e-30);
  job.cross.mul_(1e17);
  EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, "far larger"));
}

TEST_P(EveryMethodTest, ScalesFitTheStoredType) {
  const Layer layer(4, 50, 100);
  options_.scale_type = c10::kHalf;
  layer.weight[1].mul_(1e-30);
  layer.weight[2].mul_(1e6);
  const QuantizedWeight got = SolveSoundly(layer.GramJob(options_)).channels.weight;
  EXPECT_EQ(got.scales[1].item<float>(), 0x1p-24F);
  EXPECT_EQ(Max(got.Decode()[1].abs()), 0);
  EXPECT_LT(layer.Errors(got)[2].item<double>(), 0.1);
  layer.weight[3].mul_(1e8);
  EXPECT_THAT(Prepare(layer.GramJob(options_), {}), FailsWith(kInvalid, "channel 3 needs a scale"));
}

TEST_P(EveryMethodTest, AnyShapeAndOptionsGiveSoundResults) {
  const Layer single(1, 1, 4);
  EXPECT_TRUE(Solve(single.GramJob(options_)).channels.weight.Decode().equal(single.weight));
  for (const Layer& layer : {Layer(1, 7, 20), Layer(48, 100, 200)}) {
    EXPECT_LT(Mean(SolveSoundly(layer.GramJob(options_)).channels.errors), 0.1);
  }
  std::mt19937 random(5);
  const auto pick = [&](int least, int most) {
    return least + static_cast<int>(random() % (most - least + 1));
  };
  const bool has_groups = GetParam() != Method::kBeacon && GetParam() != Method::kGptqStar;
  for (int round = 0; round < 40; ++round) {
    SCOPED_TRACE(round);
    options_.group_size = pick(1, 20);
    options_.levels = round % 8 == 0 ? 3 : 1 << pick(2, 8);
    options_.zero_point_in_range = pick(0, 1) == 1;
    options_.centred_zero_point = round % 5 == 0;
    options_.scale_type = round % 3 == 0 ? c10::kHalf : c10::kBFloat16;
    options_.damping = pick(0, 2) * 0.05;
    const int64_t inputs = options_.group_size * (has_groups ? pick(1, 5) : 1);
    const Layer layer(pick(1, 40), inputs, pick(1, 50), round);
    layer.weight.masked_fill_(layer.weight.abs() < 0.03 * pick(0, 3), 0);
    layer.x.select(1, 0).mul_(pick(0, 1));
    LayerJob job = layer.GramJob(options_, pick(0, 1) == 1);
    if (pick(0, 1) == 1) job.output_norms = layer.OutputNorms();
    SolveSoundly(job);
  }
}

INSTANTIATE_TEST_SUITE_P(HardNumbers, EveryMethodTest, testing::ValuesIn(kAllMethods));

TEST(HardNumbersTest, ExtraDampingIsReportedAndBounded) {
  LayerJob job = Layer(8, 100, 10).GramJob({.damping = 0});
  const LayerNotes notes = Solve(job).notes;
  EXPECT_GT(notes.damping, 0);
  EXPECT_LE(notes.damping, 0.01);
  EXPECT_THAT(notes.warnings, testing::ElementsAre(testing::HasSubstr("singular")));
  job.gram.fill_(-1).fill_diagonal_(1);  // Its least eigenvalue is -98.
  EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, "not positive semi-definite"));
}

TEST(HardNumbersTest, NonFiniteValuesAreNamed) {
  const Layer layer(6, 40, 50);
  const auto expect_refused = [](LayerJob job, at::Tensor LayerJob::* tensor,
                                 const std::string& name) {
    (job.*tensor)[2][33] = std::nan("");
    EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, name + " holds a NaN at [2, 33]"));
    (job.*tensor)[2][33] = -std::numeric_limits<float>::infinity();
    job.*tensor = (job.*tensor).to(at::kHalf);
    EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, name + " holds an infinity at [2, 33]"));
  };
  expect_refused(layer.GramJob({}), &LayerJob::weight, "weight");
  expect_refused(layer.GramJob({}), &LayerJob::gram, "gram");
  expect_refused(layer.GramJob({}, true), &LayerJob::cross, "cross");
  expect_refused(layer.FactorJob({}), &LayerJob::r, "r");
  expect_refused(layer.FactorJob({}, true), &LayerJob::l, "l");
  LayerJob job = layer.GramJob({});
  job.weighted_cross = layer.weight.clone();
  expect_refused(job, &LayerJob::weighted_cross, "weighted_cross");
  job = layer.GramJob({}, true);
  job.output_norms = layer.OutputNorms() / 0;
  EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, "output_norms holds an infinity at [0]"));
}

TEST(HardNumbersTest, WhatIsNoGramMatrixIsRefused) {
  LayerJob job = Layer(6, 40, 50).GramJob({});
  job.gram.tril_();
  EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, "not symmetric"));
  job.gram.neg_();
  EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, "negative diagonal"));
  job.gram = Layer(6, 40, 50).GramJob({}).gram * 1e-30;
  for (const int i : {0, 1}) job.gram[i][1 - i].fill_(1e20);
  EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, "far larger than its diagonal"));
  job.gram.reset();
  EXPECT_THAT(Prepare(job, {}), FailsWith(kInvalid, "needs calibration"));
}

TEST(HardNumbersTest, SweepsNeverHurtAtEightBits) {
  const Layer layer(64, 300, 900);
  layer.x.add_(20);  // A large common part puts the cosine within 1e-6 of one.
  layer.weight.add_(0.01);
  for (const Method method : {Method::kBeacon, Method::kBeaconPlus}) {
    at::Tensor previous;
    for (int loops = 0; loops <= 4; ++loops) {
      const SolverOptions options{.method = method, .levels = 256, .loops = loops, .damping = 0};
      const at::Tensor errors = layer.Errors(Solve(layer.GramJob(options)).channels.weight);
      EXPECT_LT(errors.median().item<double>(), 2e-6);
      if (loops > 0) EXPECT_LE(Max(errors / previous), 1.0001) << MethodName(method) << loops;
      previous = errors;
    }
  }
}

}  // namespace
}  // namespace beacon::test
