#ifndef BEACON_SERVER_POOL_DEVICE_CHECK_H_
#define BEACON_SERVER_POOL_DEVICE_CHECK_H_

#include <absl/status/status.h>
#include <c10/core/Device.h>

#include <cstdint>

#include "common/layer.h"

namespace beacon {

// A job with correlated inputs and error correction, which depends only on its arguments.
LayerJob SampleJob(int64_t channels, int64_t inputs, const SolverOptions& options,
                   uint64_t seed = 0);

// OK if two solutions of one job differ by no more than the order of a sum can explain.
absl::Status CompareSolutions(const ChannelResults& expected, const ChannelResults& actual);

// Solves a small job with each method on `device` and on the CPU, and compares them.
absl::Status CheckDevice(c10::Device device);

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_DEVICE_CHECK_H_
