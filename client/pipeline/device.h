#ifndef BEACON_CLIENT_PIPELINE_DEVICE_H_
#define BEACON_CLIENT_PIPELINE_DEVICE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <string>

#include "client/pipeline/quantize_model.h"

// The device on which the client runs the model.
namespace beacon {

// A small Llama with seeded random weights, which are made when they are read.
Checkpoint RandomDecoder(int64_t width, int64_t blocks, const std::filesystem::path& folder);

// Runs a small model and its Gram matrix on the device, in `type`, and compares them with the
// CPU's.
absl::Status CheckClientDevice(c10::Device device, c10::ScalarType type);

struct DeviceChoice {
  c10::Device device = c10::kCPU;
  std::string why_not_gpu;  // Set if the machine has a GPU that "auto" has passed over.
};

// "auto" takes a GPU that passes its check, and else the CPU; of several GPUs, one for each `rank`
// in turn. A GPU that is named must pass.
absl::StatusOr<DeviceChoice> ChooseDevice(const std::string& name, int rank = 0);

// The model's own 16-bit type where the device computes well in it; otherwise float32.
c10::ScalarType FastForwardType(const Plan& plan, c10::Device device);

// For activations on the device; 0 on the CPU.
int64_t DeviceBudget(const RunOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_DEVICE_H_
