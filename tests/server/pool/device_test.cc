#include "server/pool/device.h"

#include <limits>

#include "server/pool/device_check.h"
#include "server/pool/preparer.h"
#include "server/solver/backend.h"
#include "server/solver/problem.h"
#include "server/solver/solve_tile.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

using Code = absl::StatusCode;

// The code that a GPU runs, on CPU tensors.
ChannelResults SolveAsAGpuWould(LayerJob job) {
  const int64_t channels = job.weight.size(0);
  LayerNotes notes;
  return solver::SolveTile(solver::MakeProblem(std::move(job), notes, {}).value(),
                           *solver::MakeDeviceBackend(c10::kCPU, {}), {0, channels});
}

TEST(DeviceCheckTest, AcceptsTheGpusCodeEvenWithOtherRounding) {
  EXPECT_OK(CheckAgainstCpu([](LayerJob job) {
    job.gram.mul_(1.1);
    job.cross.mul_(1.1);
    return SolveAsAGpuWould(std::move(job));
  }));
}

TEST(DeviceCheckTest, RefusesCoarseProductsWrongScalesAndNans) {
  const auto refused = FailsWith(Code::kInternal, "disagrees with the CPU");
  const auto with_ten_bits = [](LayerJob job) {
    job.gram = job.gram.to(at::kHalf);
    return SolveAsAGpuWould(std::move(job));
  };
  EXPECT_THAT(CheckAgainstCpu(with_ten_bits), refused);
  const auto spoilt = [](float scales, float errors) {
    return CheckAgainstCpu([&](LayerJob job) {
      ChannelResults results = SolveAsAGpuWould(std::move(job));
      results.weight.scales.mul_(scales);
      results.errors.mul_(errors);
      return results;
    });
  };
  EXPECT_THAT(spoilt(1.01, 1), refused);
  EXPECT_THAT(spoilt(1, std::numeric_limits<float>::quiet_NaN()), refused);
}

TEST(DeviceCheckTest, ADeviceThatThrowsFailsItsCheck) {
  EXPECT_OK(CheckDevice(c10::kCPU));
  EXPECT_FALSE(CheckDevice({c10::kXPU, 0}).ok());
}

TEST(DeviceCheckTest, OnlySoundDevicesAreKept) {
  const DeviceSpec good{.device = {c10::kCUDA, 0}, .check = [] { return absl::OkStatus(); }};
  const DeviceSpec bad{.device = {c10::kCUDA, 1},
                       .check = [] { return absl::InternalError("off"); }};
  absl::Status told;
  const auto tell = [&](const absl::Status& why) { told = why; };
  ASSERT_OK_AND_ASSIGN(const auto kept, KeepSoundDevices({bad, good}, tell));
  ASSERT_EQ(kept.size(), 1U);
  EXPECT_EQ(kept[0].device, good.device);
  EXPECT_THAT(told, FailsWith(Code::kInternal, "cuda:1: off"));
  EXPECT_THAT(KeepSoundDevices({bad}, tell), FailsWith(Code::kFailedPrecondition, "--devices cpu"));

  const DeviceSpec cpu;
  EXPECT_EQ(KeepSoundDevices({bad}, tell, cpu).value().at(0).device, cpu.device);
  EXPECT_EQ(KeepSoundDevices({bad, good}, tell, cpu).value().at(0).device, good.device);
}

TEST(DeviceCheckTest, AskingForGpusNeverGivesTheCpu) {
  const auto devices = DescribeDevices("gpus", 1);
  ASSERT_EQ(devices.ok(), FindGpus().ok());
  if (devices.ok()) {
    EXPECT_TRUE(devices->at(0).device.is_cuda());
  } else {
    EXPECT_THAT(devices, FailsWith(FindGpus().code(), "--devices gpus: "));
  }
}

TEST(DeviceCheckTest, EveryRealGpuAgreesWithTheCpu) {
  if (!FindGpus().ok()) GTEST_SKIP() << FindGpus().message();
  ASSERT_OK_AND_ASSIGN(const std::vector<DeviceSpec> gpus, DescribeDevices("auto", 1));
  for (const DeviceSpec& gpu : gpus) {
    EXPECT_GT(gpu.memory_bytes, 0);
    EXPECT_OK(gpu.check());
  }
}

TEST(PreparerTest, TurnsWhatLibTorchThrowsIntoAStatusAndGoesOn) {
  Preparer preparer(2);
  const auto patient = [] { return absl::OkStatus(); };
  LayerJob misshapen = SampleJob(4, 8, {});
  misshapen.gram = misshapen.gram.flatten();
  EXPECT_THAT(preparer.Run(misshapen, patient), FailsWith(Code::kInternal, ""));
  EXPECT_OK(preparer.Run(SampleJob(4, 8, {}), patient));
}

}  // namespace
}  // namespace beacon::test
