#ifndef BEACON_SERVER_POOL_DEVICE_H_
#define BEACON_SERVER_POOL_DEVICE_H_

#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "server/solver/solver.h"

namespace beacon {

struct DeviceSpec {
  c10::Device device = c10::kCPU;
  int workers = 1;
  // For jobs' factors and tiles. The CPU has none of its own: Admission covers the host's memory.
  int64_t memory_bytes = 0;
  // Asked after an unexplained error, to tell a broken device from a bad job. Without it the job
  // takes the blame.
  std::function<absl::Status()> check;
};

// OK if workers could run on a GPU here; otherwise, why not.
absl::Status FindGpus();

// The devices that ParseDevices finds in `text`, with their workers, budgets and checks.
absl::StatusOr<std::vector<DeviceSpec>> DescribeDevices(const std::string& text, int threads);

// Leaves out each device whose check fails, and tells `refused` why. It is an error if none is
// left.
absl::StatusOr<std::vector<DeviceSpec>> KeepSoundDevices(
    std::vector<DeviceSpec> devices, const std::function<void(const absl::Status&)>& refused);

// Ties the calling thread to a device for good, with one LibTorch thread.
void BindThread(c10::Device device);

// job.CopyTo, complete before it returns, so that other streams may read the copy.
std::shared_ptr<const PreparedJob> CopyAndWait(const PreparedJob& job, c10::Device device);

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_DEVICE_H_
