#include <ATen/TensorOperators.h>
#include <gtest/gtest.h>

#include <vector>

#include "common/runtime.h"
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

TEST(DeviceTest, EveryGpuAgreesWithSimd) {
  if (!HasCudaKernels()) GTEST_SKIP() << "nvcc was not found when this was built";
  const absl::StatusOr<int> gpus = LoadCuda();
  if (!gpus.ok()) GTEST_SKIP() << gpus.status().message();
  for (int index = 0; index < *gpus; ++index) {
    ExpectTheSimdResultsOn(c10::Device(c10::kCUDA, static_cast<c10::DeviceIndex>(index)));
  }
}

}  // namespace
}  // namespace beacon::test
