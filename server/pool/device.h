#ifndef BEACON_SERVER_POOL_DEVICE_H_
#define BEACON_SERVER_POOL_DEVICE_H_

#include <absl/status/statusor.h>
#include <absl/time/time.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/solver/solver.h"

namespace beacon {

// The rest is for cuBLAS's workspaces and the allocator's fragments.
inline constexpr double kDefaultGpuMemoryFraction = 0.85;

struct DeviceSpec {
  c10::Device device = c10::kCPU;
  int workers = 1;
  // For jobs' factors and tiles. The CPU has none of its own: Admission covers the host's memory.
  int64_t memory_bytes = 0;
  // Asked after an unexplained error, to tell a broken device from a bad job. Without it the job
  // takes the blame.
  std::function<absl::Status()> check;
  // Waits for all that has been queued on the device. Empty where nothing is ever queued.
  std::function<void()> synchronize;
  // A tile that takes longer means that the device has hung.
  absl::Duration tile_timeout = absl::InfiniteDuration();
};

// OK if workers could run on a GPU here; otherwise, why not.
absl::Status FindGpus();

// The devices that `text` names, with their workers, budgets and checks. It is as for ParseDevices,
// or "gpus", which is every GPU and an error without one. A GPU's budget is that fraction of its
// free memory.
absl::StatusOr<std::vector<DeviceSpec>> DescribeDevices(
    const std::string& text, int threads, double gpu_memory_fraction = kDefaultGpuMemoryFraction);

// Leaves out each device whose check fails, and tells `refused` why. If none is left the answer is
// `fallback`, and without that an error.
absl::StatusOr<std::vector<DeviceSpec>> KeepSoundDevices(
    std::vector<DeviceSpec> devices, const std::function<void(const absl::Status&)>& refused,
    const std::optional<DeviceSpec>& fallback = std::nullopt);

// Ties the calling thread to a device for good, with one LibTorch thread.
void BindThread(c10::Device device);

// job.CopyTo, complete before it returns, so that other streams may read the copy.
std::shared_ptr<const PreparedJob> CopyAndWait(const PreparedJob& job, c10::Device device);

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_DEVICE_H_
