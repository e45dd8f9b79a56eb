#include "server/kernels/threads.h"

#include "server/kernels/thread_bodies.h"

namespace beacon::kernels {

void LaunchOnHost(const Launch& launch) {
  // Backwards, unlike the SIMD path, so that a body which relied on its neighbours would show.
  VisitLaunch(launch, [](const auto& step) {
    for (int64_t part = step.extent.parts - 1; part >= 0; --part) {
      for (int64_t lane = step.extent.lanes - 1; lane >= 0; --lane) {
        thread::RunThread(step, lane, part);
      }
    }
  });
}

#ifndef BEACON_WITH_CUDA
bool HasCudaKernels() { return false; }

const char* LaunchOnCuda(const Launch& /*launch*/, int /*device*/, void* /*stream*/) {
  return "this build has no CUDA kernels; build it again where nvcc is on the PATH";
}
#endif

}  // namespace beacon::kernels
