#include "server/service/backend.h"

#include <algorithm>

#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

// LibTorch and gRPC, the allocator's cache, and what queued jobs have sent ahead.
constexpr int64_t kOverheadBytes = int64_t{768} << 20;

std::optional<c10::Device> FirstGpu(const std::vector<DeviceSpec>& devices) {
  const c10::Device first = devices.front().device;
  return first.is_cpu() ? std::nullopt : std::optional(first);
}

}  // namespace

int64_t DefaultMemoryBudget(int64_t limit_bytes) {
  return std::max(limit_bytes / 4, limit_bytes / 10 * 9 - kOverheadBytes);
}

absl::StatusOr<std::unique_ptr<Backend>> Backend::Create(BackendOptions options) {
  if (options.threads < 0 || options.memory_budget_bytes < 0) {
    return Invalid("the server's threads and memory budget cannot be negative");
  }
  const bool is_fraction = options.gpu_memory_fraction > 0 && options.gpu_memory_fraction <= 1;
  if (!is_fraction) {
    return Invalid("--gpu-memory-fraction must be above 0 and at most 1");
  }
  if (options.threads == 0) options.threads = AvailableCpus();
  const int64_t limit = MemoryLimitBytes();
  if (options.memory_budget_bytes == 0) options.memory_budget_bytes = DefaultMemoryBudget(limit);
  if (options.memory_budget_bytes > limit) {
    Log(options.log, "warning",
        {{"message", absl::StrCat("the memory budget is above the ", FormatBytes(limit),
                                  " that this process may use, so load can get it killed")}});
  }

  ASSIGN_OR_RETURN(std::vector<DeviceSpec> devices,
                   DescribeDevices(options.devices, options.threads, options.gpu_memory_fraction));
  std::optional<DeviceSpec> fallback;
  if (options.devices == "auto") fallback = DeviceSpec{c10::kCPU, options.threads};
  absl::Status refusal;
  const auto refused = [&](const absl::Status& why) {
    refusal = why;
    Log(options.log, "device_refused", {{"error", std::string(why.message())}});
  };
  ASSIGN_OR_RETURN(devices, KeepSoundDevices(devices, refused, fallback));
  if (fallback && devices[0].device.is_cpu()) {
    refusal.Update(FindGpus());
    Log(options.log, "no_gpu", {{"reason", std::string(refusal.message())}});
  }
  return std::make_unique<Backend>(options, devices);
}

Backend::Backend(const BackendOptions& resolved, const std::vector<DeviceSpec>& devices)
    : options(resolved),
      admission(options.memory_budget_bytes, options.max_queued_jobs),
      watchdog(options.stall_timeout),
      small_jobs(options.threads),
      large_jobs(options.threads, FirstGpu(devices)),
      workers(devices, [log = options.log](const absl::Status& why) {
        Log(log, "device_lost", {{"error", std::string(why.message())}});
      }) {}

bool Backend::Alive() const {
  return workers.CheckNotHung().ok() &&
         std::ranges::any_of(workers.Devices(),
                             [](const DeviceState& device) { return device.health.ok(); });
}

std::string Backend::RenderMetrics() const {
  return metrics.Render(jobs.List(), admission, workers.Devices());
}

}  // namespace beacon
