#include "server/service/self_test.h"

#include <absl/strings/str_format.h>
#include <absl/time/clock.h>

#include <utility>
#include <vector>

#include "common/runtime.h"
#include "common/status.h"
#include "server/pool/device_check.h"
#include "server/pool/worker_pool.h"

namespace beacon {
namespace {

absl::StatusOr<std::string> TestDevice(const DeviceSpec& spec) {
  RETURN_IF_ERROR(spec.check ? spec.check() : CheckDevice(spec.device));
  // Enough to keep every worker busy, in about a second.
  const int64_t inputs = spec.device.is_cpu() ? 1024 : 4096;
  const int64_t channels = spec.workers * (spec.device.is_cpu() ? 512 : 4096);
  LayerJob job = SampleJob(channels, inputs, {});
  WorkerPool pool({spec});
  ASSIGN_OR_RETURN(const TilePlan plan,
                   pool.Plan({.channels = channels, .inputs = inputs, .has_float_inputs = true}));
  ASSIGN_OR_RETURN(const auto prepared, Prepare(std::move(job), {}));

  const absl::Time start = absl::Now();
  const auto ignore = [](auto&&...) { return absl::OkStatus(); };
  RETURN_IF_ERROR(pool.Solve(prepared, plan, {{0, channels}}, ignore, ignore));
  const double seconds = absl::ToDoubleSeconds(absl::Now() - start);
  return absl::StrFormat("ok; %d workers solved %dx%d with beacon-plus in %.3f s (%.1fM weights/s)",
                         spec.workers, channels, inputs, seconds,
                         static_cast<double>(channels * inputs) / seconds / 1e6);
}

}  // namespace

absl::Status RunSelfTest(const std::string& devices, int threads, std::ostream& out) {
  InitRuntime(threads);
  ASSIGN_OR_RETURN(const std::vector<DeviceSpec> specs,
                   DescribeDevices(devices, threads > 0 ? threads : AvailableCpus()));
  if (devices == "auto" && !FindGpus().ok()) {
    out << "no GPU: " << FindGpus().message() << "\n";
  }
  absl::Status all;
  for (const DeviceSpec& spec : specs) {
    const absl::StatusOr<std::string> line = CatchExceptions([&] { return TestDevice(spec); });
    out << spec.device << ": "
        << (line.ok() ? *line : absl::StrCat("FAILED: ", line.status().message())) << "\n";
    all.Update(About(spec.device.str(), line.status()));
  }
  return all;
}

}  // namespace beacon
