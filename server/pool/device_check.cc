#include "server/pool/device_check.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/randn.h>
#include <absl/strings/str_format.h>

#include <cmath>
#include <utility>

#include "common/status.h"
#include "server/pool/device.h"
#include "server/solver/solver.h"

namespace beacon {
namespace {

// Neither is a multiple of a warp or a block of inputs, so the kernels' edges are checked too.
constexpr int64_t kChannels = 75;
constexpr int64_t kInputs = 200;

// A near tie that falls the other way sends the rest of its channel down another, equally good,
// path. So most channels must match exactly, and all together must be as good.
constexpr double kLeastEqualChannels = 0.8;
constexpr double kScaleTolerance = 1e-3;
constexpr double kErrorTolerance = 0.02;

absl::Status CompareSolutions(const ChannelResults& expected, const ChannelResults& actual) {
  const QuantizedWeight& want = expected.weight;
  const QuantizedWeight& got = actual.weight;
  const at::Tensor equal = got.codes.eq(want.codes).all(1) &
                           got.zero_points.eq(want.zero_points).all(1) &
                           got.scales.isclose(want.scales, kScaleTolerance).all(1);
  const auto share = equal.to(at::kDouble).mean().item<double>();
  const auto ratio = (actual.errors.sum() / expected.errors.sum()).item<double>();
  if (share >= kLeastEqualChannels && std::abs(ratio - 1) <= kErrorTolerance) {
    return absl::OkStatus();
  }
  return absl::InternalError(absl::StrFormat(
      "it disagrees with the CPU: %.0f%% of channels are equal, at %.3f times the error",
      100 * share, ratio));
}

absl::StatusOr<ChannelResults> SolveOn(c10::Device device, LayerJob job) {
  ASSIGN_OR_RETURN(
      const auto prepared,
      Prepare(std::move(job), {}, device.is_cpu() ? std::nullopt : std::optional(device)));
  return CopyAndWait(*prepared, device)->Solve(0, kChannels, {});
}

absl::Status CheckMethod(SolveWholeJob solve, const SolverOptions& options) {
  const auto job = [&] { return SampleJob(kChannels, kInputs, options); };
  ASSIGN_OR_RETURN(const ChannelResults expected, SolveOn(c10::kCPU, job()));
  ASSIGN_OR_RETURN(const ChannelResults actual, solve(job()));
  return CompareSolutions(expected, actual);
}

}  // namespace

LayerJob SampleJob(int64_t channels, int64_t inputs, const SolverOptions& options, uint64_t seed) {
  const at::Generator generator = at::detail::createCPUGenerator(seed);
  LayerJob job{.name = "sample", .options = options};
  job.weight = at::randn({channels, inputs}, generator);
  // A few strong directions over a floor, as in real layers.
  const at::Tensor directions = at::randn({32, inputs}, generator);
  const at::Tensor drifted = directions + 0.05 * at::randn({32, inputs}, generator);
  job.gram = drifted.t().mm(drifted);
  job.cross = drifted.t().mm(directions);
  job.gram.diagonal().add_(8);
  job.cross.diagonal().add_(8);
  return job;
}

absl::Status CheckAgainstCpu(SolveWholeJob solve) {
  for (const SolverOptions& options : {SolverOptions{.method = Method::kBeaconPlus},
                                       {.method = Method::kBeaconPlus, .group_size = 40},
                                       {.method = Method::kBeacon},
                                       {.method = Method::kGptq},
                                       {.method = Method::kGptqStar},
                                       {.method = Method::kRtn}}) {
    RETURN_IF_ERROR(About(MethodName(options.method),
                          CatchExceptions([&] { return CheckMethod(solve, options); })));
  }
  return absl::OkStatus();
}

absl::Status CheckDevice(c10::Device device) {
  return CheckAgainstCpu([&](LayerJob job) { return SolveOn(device, std::move(job)); });
}

}  // namespace beacon
