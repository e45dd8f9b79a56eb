#include "server/pool/device.h"

#include <ATen/TensorOperators.h>

#include <limits>

#include "server/pool/device_check.h"
#include "server/pool/preparer.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

using Code = absl::StatusCode;

ChannelResults Solved(LayerJob job) {
  return Prepare(std::move(job), {}).value()->Solve(0, 60, {}).value();
}

TEST(DeviceCheckTest, AcceptsRoundingNoiseAndRefusesWrongAnswers) {
  const ChannelResults expected = Solved(SampleJob(60, 200, {}));
  LayerJob reordered = SampleJob(60, 200, {});
  reordered.gram.mul_(1.1);
  reordered.cross.mul_(1.1);
  EXPECT_OK(CompareSolutions(expected, Solved(reordered)));

  const auto refused = FailsWith(Code::kInternal, "disagrees with the CPU");
  // About what TF32 products would do.
  LayerJob coarse = SampleJob(60, 200, {});
  coarse.gram = coarse.gram.to(at::kHalf);
  EXPECT_THAT(CompareSolutions(expected, Solved(coarse)), refused);
  ChannelResults wrong = expected;
  wrong.weight.scales = expected.weight.scales * 1.01;
  EXPECT_THAT(CompareSolutions(expected, wrong), refused);
  wrong = expected;
  wrong.errors = expected.errors * std::numeric_limits<float>::quiet_NaN();
  EXPECT_THAT(CompareSolutions(expected, wrong), refused);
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
