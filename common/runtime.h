#ifndef BEACON_COMMON_RUNTIME_H_
#define BEACON_COMMON_RUNTIME_H_

#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <string>
#include <vector>

namespace beacon {

std::string Version();

// Sets up LibTorch and the allocator. Call it first in main, before any thread starts. LibTorch
// gets `threads` threads, or AvailableCpus() if that is 0.
void InitRuntime(int threads = 0);

// Sets how many threads LibTorch's operations use when called from this thread, and from no other.
void SetTorchThreadsHere(int threads);

// Hands the memory that the allocator keeps for reuse back to the system.
void ReleaseFreeMemory();

// The CPUs that this process may use: the least of its affinity mask and its container's quota.
int AvailableCpus();
// The least of the machine's memory and the container's limit.
int64_t MemoryLimitBytes();

// "8GiB", "8Gi", "1.5GB", "512M" or a plain number of bytes.
absl::StatusOr<int64_t> ParseBytes(const std::string& text);
// "1.5 GiB"
std::string FormatBytes(int64_t bytes);

// Loads LibTorch's CUDA half on first use, with TF32 off, and counts the GPUs. The error says why
// there are none. Without a driver it returns at once and loads nothing.
absl::StatusOr<int> LoadCuda();

// "auto" (every GPU, or else the CPU), "cpu", "cuda" (the first GPU), or a list such as
// "cuda:0,cuda:2". The result is not empty, and each device in it is ready for tensors.
absl::StatusOr<std::vector<c10::Device>> ParseDevices(const std::string& text);

}  // namespace beacon

#endif  // BEACON_COMMON_RUNTIME_H_
