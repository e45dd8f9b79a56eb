#include "client/pipeline/statistics.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/randn.h>
#include <gtest/gtest.h>

#include <tuple>

#include "client/pipeline/gram.h"

namespace beacon::test {
namespace {

double Distance(const at::Tensor& actual, const at::Tensor& expected) {
  return ((actual - expected).norm() / expected.norm()).item<double>();
}

TEST(GramSum, EqualsThePlainProductAtAnyWidth) {
  const at::Generator seed = at::detail::createCPUGenerator(1);
  for (const int64_t width : {1, 7, 95, 96, 97, 200, 1250}) {
    const at::Tensor rows = at::randn({50, width}, seed);
    GramSum sum;
    for (const at::Tensor& batch : rows.split(17)) sum.Add(batch);
    const at::Tensor gram = sum.Take();
    EXPECT_LT(Distance(gram, rows.t().mm(rows)), 1e-6) << width;
    EXPECT_TRUE(gram.equal(gram.t())) << width;
  }
}

// The channels of each of two layers, whether they have biases, and the model's class tokens.
using StatisticsTest = ::testing::TestWithParam<std::tuple<int64_t, bool, int64_t>>;

TEST_P(StatisticsTest, EqualWeightedCentredSumsInDoublePrecision) {
  const auto [channels, biased, class_tokens] = GetParam();
  constexpr int64_t kInputs = 12, kTokens = 5, kSamples = 30;
  const at::Generator seed = at::detail::createCPUGenerator(2);
  const Model model{.max_tokens = kTokens, .class_tokens = class_tokens};
  const Step step{{{"a", channels, kInputs, biased}, {"b", channels, kInputs, biased}}};
  Weights weights;
  for (const Linear& layer : step.layers) {
    weights[layer.WeightName()] = at::randn({channels, kInputs}, seed);
    if (biased) weights[layer.BiasName()] = at::randn({channels}, seed);
  }
  // A mean this large would leave no digit if raw float32 sums were centred afterwards.
  const at::Tensor exact = at::randn({kSamples, kTokens, kInputs}, seed) + (biased ? 1000 : 1);
  const at::Tensor noisy = exact + 0.3 * at::randn(exact.sizes(), seed) + 0.2;

  Statistics statistics(model, step, weights, Method::kBeaconPlus);
  for (int64_t begin = 0; begin < kSamples; begin += 8) {
    const at::Tensor batch = exact.slice(0, begin, begin + 8);
    statistics.Add(noisy.slice(0, begin, begin + 8), batch, ApplyLayers(step, weights, batch));
  }
  LayerJob job;
  statistics.Finish(job);

  const at::Tensor row_weights = exact.new_ones({kSamples, kTokens, 1}, at::kDouble);
  row_weights.narrow(1, 0, class_tokens).fill_(kClassTokenWeight);
  const auto mean = [&](const at::Tensor& x) {
    return (x * row_weights).sum({0, 1}) / row_weights.sum();
  };
  const auto rows = [&](const at::Tensor& x) {
    return ((biased ? x - mean(x) : x) * row_weights.sqrt()).flatten(0, 1);
  };
  const at::Tensor w = at::cat({weights["a.weight"], weights["b.weight"]}).to(at::kDouble);
  const at::Tensor cross = rows(noisy).t().mm(rows(exact));
  EXPECT_LT(Distance(job.gram, rows(noisy).t().mm(rows(noisy))), 1e-4);
  EXPECT_LT(Distance(job.output_norms, rows(exact).mm(w.t()).norm(2, {0})), 1e-4);
  if (2 * channels <= kInputs) {
    EXPECT_LT(Distance(job.weighted_cross, w.mm(cross.t())), 1e-4);
  } else {
    EXPECT_LT(Distance(job.cross, cross), 1e-4);
  }

  ASSERT_EQ(statistics.centred(), biased);
  if (!biased) return;
  const at::Tensor decoded = weights["b.weight"].round();
  const at::Tensor output = noisy.matmul(decoded.t()) + statistics.CorrectedBias(1, decoded);
  EXPECT_LT(Distance(mean(output), mean(ApplyLayers(step, weights, exact)[1])), 1e-6);
}

INSTANTIATE_TEST_SUITE_P(All, StatisticsTest,
                         ::testing::Combine(::testing::Values(4, 9), ::testing::Bool(),
                                            ::testing::Values(0, 2)));

TEST(Statistics, OtherMethodsSeePlainInputs) {
  const Model model{.max_tokens = 5, .class_tokens = 1};
  const Step step{{{"a", 3, 4, true}}};
  const Weights weights;
  const at::Tensor input = at::randn({2, 5, 4}, at::detail::createCPUGenerator(3)) + 1;
  Statistics statistics(model, step, weights, Method::kBeacon);
  statistics.Add(input);
  LayerJob job;
  statistics.Finish(job);
  EXPECT_LT(Distance(job.gram, input.flatten(0, 1).t().mm(input.flatten(0, 1))), 1e-6);
  EXPECT_FALSE(job.cross.defined() || job.output_norms.defined() || statistics.centred());
}

}  // namespace
}  // namespace beacon::test
