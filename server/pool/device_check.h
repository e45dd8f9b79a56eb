#ifndef BEACON_SERVER_POOL_DEVICE_CHECK_H_
#define BEACON_SERVER_POOL_DEVICE_CHECK_H_

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <cstdint>

#include "common/layer.h"

namespace beacon {

// A job with correlated inputs and error correction, which depends only on its arguments.
LayerJob SampleJob(int64_t channels, int64_t inputs, const SolverOptions& options,
                   uint64_t seed = 0);

using SolveWholeJob = absl::FunctionRef<absl::StatusOr<ChannelResults>(LayerJob job)>;

// OK if, on a small job of each method, `solve` differs from the CPU by no more than the order of a
// sum can explain.
absl::Status CheckAgainstCpu(SolveWholeJob solve);
// The same for the solver on `device`.
absl::Status CheckDevice(c10::Device device);

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_DEVICE_CHECK_H_
