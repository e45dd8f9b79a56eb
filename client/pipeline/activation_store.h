#ifndef BEACON_CLIENT_PIPELINE_ACTIVATION_STORE_H_
#define BEACON_CLIENT_PIPELINE_ACTIVATION_STORE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <vector>

#include "client/models/model.h"

namespace beacon {

// Calibration activations in numbered slots. They stay in host memory up to a budget, and the rest
// go to files; where one is kept changes none of its bytes. Not thread-safe.
class ActivationStore {
 public:
  // `folder` is emptied, and removed with this object.
  ActivationStore(size_t slots, int64_t budget_bytes, std::filesystem::path folder);
  ActivationStore(const ActivationStore&) = delete;
  ActivationStore& operator=(const ActivationStore&) = delete;
  ~ActivationStore();

  size_t size() const { return slots_.size(); }

  absl::Status Put(size_t slot, const Activations& activations);
  // The tensors may share memory with the store: do not write to them.
  absl::StatusOr<Activations> Get(size_t slot, c10::Device device = c10::kCPU) const;

 private:
  struct Kept {
    at::Tensor tensor;  // On the meta device, which holds a shape and a type, if it is in `file`.
    std::filesystem::path file;
  };
  struct Slot {
    Kept residual;
    Kept input;
  };

  void Drop(Kept& kept);
  absl::Status Keep(const at::Tensor& tensor, Kept& kept);
  static absl::StatusOr<at::Tensor> Fetch(const Kept& kept, c10::Device device);

  std::vector<Slot> slots_;
  int64_t free_bytes_;
  std::filesystem::path folder_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_ACTIVATION_STORE_H_
