#include "server/pool/device.h"

#include <c10/core/CachingDeviceAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

#include <utility>

#include "common/runtime.h"
#include "common/status.h"
#include "server/pool/device_check.h"

namespace beacon {
namespace {

// One computes while the other copies its results out.
constexpr int kWorkersPerGpu = 2;
// A tile takes seconds. The margin is for a GPU that others share, and for 100 sweeps.
constexpr absl::Duration kGpuTileTimeout = absl::Minutes(10);

// Null for the CPU, and for a kind of device whose half of LibTorch is not loaded.
const c10::impl::DeviceGuardImplInterface* RuntimeOf(c10::Device device) {
  const bool loaded = !device.is_cpu() && c10::impl::hasDeviceGuardImpl(device.type());
  return loaded ? c10::impl::getDeviceGuardImpl(device.type()) : nullptr;
}

DeviceSpec DescribeGpu(c10::Device device, double memory_fraction) {
  DeviceSpec spec{device, kWorkersPerGpu};
  const absl::Status reachable = CatchExceptions([&] {
    const size_t free = c10::getDeviceAllocator(device.type())->getMemoryInfo(device.index()).first;
    spec.memory_bytes = static_cast<int64_t>(memory_fraction * static_cast<double>(free));
    return absl::OkStatus();
  });
  spec.check = [device, reachable] { return reachable.ok() ? CheckDevice(device) : reachable; };
  spec.synchronize = [device] { RuntimeOf(device)->synchronizeDevice(device.index()); };
  spec.tile_timeout = kGpuTileTimeout;
  return spec;
}

}  // namespace

absl::Status FindGpus() {
  if (HasCudaKernels()) return LoadCuda().status();
  return absl::FailedPreconditionError("this program was built without nvcc, for the CPU only");
}

absl::StatusOr<std::vector<DeviceSpec>> DescribeDevices(const std::string& text, int threads,
                                                        double gpu_memory_fraction) {
  std::string names = text;
  if (text == "gpus") {
    RETURN_IF_ERROR(About("--devices gpus", FindGpus()));
    names = "auto";
  } else if (text == "auto" && !FindGpus().ok()) {
    names = "cpu";
  }
  ASSIGN_OR_RETURN(const std::vector<c10::Device> devices, ParseDevices(names));
  if (!devices[0].is_cpu()) RETURN_IF_ERROR(About(text, FindGpus()));
  std::vector<DeviceSpec> specs;
  specs.reserve(devices.size());
  for (const c10::Device device : devices) {
    specs.push_back(device.is_cpu() ? DeviceSpec{device, threads}
                                    : DescribeGpu(device, gpu_memory_fraction));
  }
  return specs;
}

absl::StatusOr<std::vector<DeviceSpec>> KeepSoundDevices(
    std::vector<DeviceSpec> devices, const std::function<void(const absl::Status&)>& refused,
    const std::optional<DeviceSpec>& fallback) {
  absl::Status last;
  std::erase_if(devices, [&](const DeviceSpec& spec) {
    const absl::Status status = spec.check ? spec.check() : absl::OkStatus();
    if (status.ok()) return false;
    last = About(spec.device.str(), status);
    refused(last);
    return true;
  });
  if (!devices.empty()) return devices;
  if (fallback) return std::vector{*fallback};
  return absl::FailedPreconditionError(
      absl::StrCat("no device passed its check (", last.message(), "); use --devices cpu"));
}

void BindThread(c10::Device device) {
  SetTorchThreadsHere(1);
  if (const auto* runtime = RuntimeOf(device)) runtime->setDevice(device);
}

std::shared_ptr<const PreparedJob> CopyAndWait(const PreparedJob& job, c10::Device device) {
  std::shared_ptr<const PreparedJob> copy = job.CopyTo(device);
  if (const auto* runtime = RuntimeOf(device)) {
    runtime->synchronizeStream(runtime->getStream(device));
  }
  return copy;
}

}  // namespace beacon
