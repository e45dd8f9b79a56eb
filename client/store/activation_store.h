#ifndef BEACON_CLIENT_STORE_ACTIVATION_STORE_H_
#define BEACON_CLIENT_STORE_ACTIVATION_STORE_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <vector>

#include "client/models/model.h"

namespace beacon {

// Calibration activations in numbered slots. They stay on the device up to a budget, then in host
// memory up to another, and the rest go to files; where one is kept changes none of its bytes.
// Not thread-safe.
class ActivationStore {
 public:
  // Memory apart from the host's. Tests give the CPU as the device, to count what a GPU would move.
  struct DeviceMemory {
    c10::Device device;
    int64_t budget_bytes = 0;
  };
  struct Traffic {
    int64_t bytes = 0;  // Between host and device, both ways.
    int64_t waits = 0;  // Times that the host had to wait for the device.
  };

  // `folder` is emptied, and removed with this object.
  ActivationStore(size_t slots, int64_t budget_bytes, std::filesystem::path folder,
                  std::optional<DeviceMemory> device = {});
  ActivationStore(const ActivationStore&) = delete;
  ActivationStore& operator=(const ActivationStore&) = delete;
  ~ActivationStore();

  size_t size() const { return slots_.size(); }
  const Traffic& traffic() const { return traffic_; }
  // Whether host memory has room for a second copy of all that is stored.
  bool HasRoomForACopy() const;

  absl::Status Put(size_t slot, const Activations& activations);
  // The tensors may share memory with the store: do not write to them.
  absl::StatusOr<Activations> Get(size_t slot, c10::Device device) const;
  // The same on the CPU, ready to be read.
  absl::StatusOr<Activations> Get(size_t slot) const;

 private:
  enum class Place { kDevice, kHost, kFile };
  struct Kept {
    at::Tensor tensor;  // On the meta device, which holds a shape and a type, if it is in `file`.
    Place place = Place::kHost;
    std::filesystem::path file;
  };
  struct Slot {
    Kept residual;
    Kept input;
  };

  void Drop(Kept& kept);
  absl::Status Keep(const at::Tensor& tensor, Kept& kept);
  absl::StatusOr<at::Tensor> Fetch(const Kept& kept, std::optional<c10::Device> device) const;
  absl::StatusOr<Activations> Fetch(size_t slot, std::optional<c10::Device> device) const;
  void Count(int64_t bytes, bool waits) const;

  std::vector<Slot> slots_;
  int64_t free_bytes_;
  std::optional<DeviceMemory> device_;  // Its budget is what is still free.
  int64_t stored_bytes_ = 0;
  std::filesystem::path folder_;
  mutable Traffic traffic_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_STORE_ACTIVATION_STORE_H_
