#include <cuda_runtime.h>

#include <algorithm>

#include "server/kernels/thread_bodies.h"
#include "server/kernels/threads.h"

namespace beacon::kernels {
namespace {

// One warp a block spreads a tile's few thousand threads over as many multiprocessors as possible.
// Threads share nothing: a warp reads the factor's entries as broadcasts, and the tile's coalesced.
constexpr int kThreads = kLaneMultiple;
// CUDA's limit on a grid's second dimension.
constexpr int64_t kMostParts = 65535;

template <class Kind>
__global__ void __launch_bounds__(kThreads) StepKernel(const Kind step) {
  const int64_t lane = int64_t{blockIdx.x} * kThreads + threadIdx.x;
  for (int64_t part = blockIdx.y; part < step.extent.parts; part += gridDim.y) {
    thread::RunThread(step, lane, part);
  }
}

}  // namespace

bool HasCudaKernels() { return true; }

const char* LaunchOnCuda(const Launch& launch, int device, void* stream) {
  // This runtime is linked statically, apart from LibTorch's. The two share the device's primary
  // context, and so its memory and streams, but not their notion of the current device.
  cudaError_t error = cudaSetDevice(device);
  if (error == cudaSuccess) {
    VisitLaunch(launch, [stream](const auto& step) {
      const dim3 grid(step.extent.lanes / kThreads, std::min(step.extent.parts, kMostParts));
      StepKernel<<<grid, kThreads, 0, static_cast<cudaStream_t>(stream)>>>(step);
    });
    error = cudaGetLastError();
  }
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

}  // namespace beacon::kernels
