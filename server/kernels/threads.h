#ifndef BEACON_SERVER_KERNELS_THREADS_H_
#define BEACON_SERVER_KERNELS_THREADS_H_

// The GPU's kernels: one launch a step, and in it a thread for each channel and part.

#include <variant>

#include "server/kernels/steps.h"

namespace beacon::kernels {

using Launch = std::variant<Step, SweepStep>;

// Runs the threads' bodies one after another, on host memory.
void LaunchOnHost(const Launch& launch);

// Whether nvcc was found when this binary was built.
bool HasCudaKernels();

// Queues the kernel on a cudaStream_t of that device. Returns null, or the cause of failure.
const char* LaunchOnCuda(const Launch& launch, int device, void* stream);

// Calls `visitor` with the step that `launch` holds.
template <typename Visitor>
void VisitLaunch(const Launch& launch, const Visitor& visitor) {
  if (const auto* sweep = std::get_if<SweepStep>(&launch)) {
    visitor(*sweep);
  } else {
    std::visit(visitor, std::get<Step>(launch));
  }
}

}  // namespace beacon::kernels

#endif  // BEACON_SERVER_KERNELS_THREADS_H_
