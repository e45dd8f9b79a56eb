#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/eye.h>
#include <gtest/gtest.h>

#include <vector>

#include "common/runtime.h"
#include "server/solver/matrices.h"
#include "server/solver/solver.h"
#include "tests/server/solver/jobs.h"

namespace beacon::test {
namespace {

// Every method, with and without correction, groups, dead inputs and channels that fall back.
void ExpectTheSimdResultsOn(c10::Device device) {
  const Layer layer(40, 150, 300);
  layer.x.select(1, 9).zero_();
  layer.weight[3].fill_(0.25);
  for (const Method method : kAllMethods) {
    const SolverOptions options{.method = method, .levels = 8, .loops = 9, .compare_to_rtn = true};
    std::vector<LayerJob> jobs = {layer.GramJob(options), layer.FactorJob(options, true),
                                  layer.GramJob(options, true)};
    LayerJob& exported = jobs.back();
    exported.weight = exported.weight.to(at::kBFloat16);
    exported.output_norms = layer.OutputNorms();
    exported.options.zero_point_in_range = true;
    exported.options.scale_type = c10::kHalf;
    if (method != Method::kBeacon && method != Method::kGptqStar) {
      exported.options.group_size = 30;
      exported.weighted_cross = exported.weight.to(at::kFloat).mm(exported.cross.t());
      exported.cross.reset();
    }
    for (const LayerJob& job : jobs) {
      SCOPED_TRACE(testing::Message() << MethodName(method) << ", job " << &job - jobs.data());
      const ChannelResults simd = Solve(job).channels;
      const ChannelResults got = SolveOn(*solver::MakeDeviceBackend(device, {}), job, device);
      EXPECT_GE(Agreement(simd, got), 0.9);
      EXPECT_GE(Mean(got.weight.scales.isclose(simd.weight.scales, 1e-4)), 0.9);
      EXPECT_GE(Mean(got.weight.zero_points == simd.weight.zero_points), 0.95);
      EXPECT_NEAR(Mean(got.errors) / Mean(simd.errors), 1, 0.01);
      EXPECT_TRUE(got.rtn_errors.allclose(simd.rtn_errors, 1e-3, 1e-6));
    }
  }
}

TEST(DeviceTest, ThreadBodiesOnTheCpuAgreeWithSimd) { ExpectTheSimdResultsOn(c10::kCPU); }

// With a dead input, and with so few rows that the damping must rise.
void ExpectTheSimdFactorsOn(c10::Device device) {
  for (const int64_t rows : {600, 100}) {
    const Layer layer(1, 230, rows);
    layer.x.select(1, 9).zero_();
    const at::Tensor gram = solver::Arrange(layer.x.t().mm(layer.x), at::arange(230), 1);
    double simd_damping = 0;
    double damping = 0;
    const auto simd = solver::Factorize(gram, 229, simd_damping, {}, std::nullopt).value();
    const auto got = solver::Factorize(gram, 229, damping, {}, device).value();
    EXPECT_EQ(damping, simd_damping);
    EXPECT_EQ(damping > 0, rows < 230);
    EXPECT_FALSE(got.matrix.equal(simd.matrix)) << "the CPU's kernel stood in";
    EXPECT_TRUE(got.inverse_pivots.allclose(simd.inverse_pivots, 0.05));
    const at::Tensor unit_upper = got.matrix.triu(1) + at::eye(230);
    const at::Tensor wanted = gram + got.damping.diag();
    EXPECT_LT((unit_upper.mm(got.matrix.tril()) - wanted).norm().item<double>(),
              1e-5 * wanted.norm().item<double>());
  }
}

TEST(DeviceTest, LibTorchsFactorsAreTheKernels) { ExpectTheSimdFactorsOn(c10::kCPU); }

TEST(DeviceTest, TheCpuFactorisesWhatADeviceCannot) {
  const LayerJob job = Layer(8, 40, 100).GramJob({});
  const auto prepared = Prepare(job, {}, c10::Device(c10::kXLA)).value();
  EXPECT_TRUE(prepared->Solve(0, 8, {})->weight.codes.equal(Solve(job).channels.weight.codes));
}

TEST(DeviceTest, EveryGpuAgreesWithSimd) {
  if (!HasCudaKernels()) GTEST_SKIP() << "nvcc was not found when this was built";
  const absl::StatusOr<int> gpus = LoadCuda();
  if (!gpus.ok()) GTEST_SKIP() << gpus.status().message();
  for (int index = 0; index < *gpus; ++index) {
    const c10::Device gpu(c10::kCUDA, static_cast<c10::DeviceIndex>(index));
    ExpectTheSimdResultsOn(gpu);
    ExpectTheSimdFactorsOn(gpu);
  }
}

}  // namespace
}  // namespace beacon::test
