#include "client/store/activation_store.h"

#include <ATen/ops/empty.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

#include <cerrno>
#include <fstream>
#include <utility>

#include "common/status.h"

namespace beacon {

namespace fs = std::filesystem;

ActivationStore::ActivationStore(size_t slots, int64_t budget_bytes, fs::path folder,
                                 std::optional<DeviceMemory> device)
    : slots_(slots), free_bytes_(budget_bytes), device_(device), folder_(std::move(folder)) {
  fs::remove_all(folder_);
  fs::create_directories(folder_);
  for (size_t i = 0; i < slots; ++i) {
    slots_[i].residual.file = folder_ / absl::StrCat(i, ".residual");
    slots_[i].input.file = folder_ / absl::StrCat(i, ".input");
  }
}

ActivationStore::~ActivationStore() {
  std::error_code ignored;
  fs::remove_all(folder_, ignored);
}

bool ActivationStore::HasRoomForACopy() const { return stored_bytes_ <= free_bytes_; }

void ActivationStore::Count(int64_t bytes, bool waits) const {
  if (!device_) return;
  traffic_.bytes += bytes;
  traffic_.waits += waits ? 1 : 0;
}

void ActivationStore::Drop(Kept& kept) {
  const at::Tensor dropped = std::exchange(kept.tensor, {});
  if (!dropped.defined()) return;
  stored_bytes_ -= dropped.nbytes();
  if (kept.place == Place::kFile) {
    fs::remove(kept.file);
  } else {
    (kept.place == Place::kDevice ? device_->budget_bytes : free_bytes_) += dropped.nbytes();
  }
}

absl::Status ActivationStore::Keep(const at::Tensor& tensor, Kept& kept) {
  if (!tensor.defined()) return absl::OkStatus();
  const at::Tensor dense = tensor.contiguous();
  const int64_t bytes = dense.nbytes();
  stored_bytes_ += bytes;
  if (device_ && bytes <= device_->budget_bytes) {
    device_->budget_bytes -= bytes;
    kept.tensor = dense.to(device_->device);
    kept.place = Place::kDevice;
    return absl::OkStatus();
  }
  if (bytes <= free_bytes_) {
    free_bytes_ -= bytes;
    // That gives pinned memory. The copy back is queued on the same stream, behind this one.
    kept.tensor = dense.to(dense.options().device(c10::kCPU), /*non_blocking=*/device_.has_value());
    kept.place = Place::kHost;
    Count(bytes, /*waits=*/false);
    return absl::OkStatus();
  }
  const at::Tensor on_host = dense.cpu();
  Count(bytes, /*waits=*/true);
  std::ofstream file(kept.file, std::ios::binary);
  file.write(static_cast<const char*>(on_host.const_data_ptr()), bytes);
  file.close();
  if (!file) {
    return absl::ErrnoToStatus(
        errno, "cannot write activations beyond --memory-budget to " + folder_.string());
  }
  kept.tensor = at::empty(dense.sizes(), dense.options().device(c10::kMeta));
  kept.place = Place::kFile;
  return absl::OkStatus();
}

absl::StatusOr<at::Tensor> ActivationStore::Fetch(const Kept& kept,
                                                  std::optional<c10::Device> device) const {
  at::Tensor tensor = kept.tensor;
  if (!tensor.defined()) return tensor;
  if (kept.place == Place::kFile) {
    tensor = at::empty(tensor.sizes(), tensor.options().device(c10::kCPU));
    std::ifstream file(kept.file, std::ios::binary);
    if (!file.read(static_cast<char*>(tensor.data_ptr()), tensor.nbytes())) {
      return absl::DataLossError("cannot read back " + kept.file.string());
    }
  }
  if (device) {
    if (kept.place != Place::kDevice) Count(tensor.nbytes(), /*waits=*/false);
    return tensor.to(*device, /*non_blocking=*/true);
  }
  Count(kept.place == Place::kDevice ? tensor.nbytes() : 0, kept.place != Place::kFile);
  if (kept.place == Place::kHost && device_ && !device_->device.is_cpu()) {
    // The copy into it may still be queued.
    c10::impl::getDeviceGuardImpl(device_->device.type())->getStream(device_->device).synchronize();
  }
  return tensor.cpu();
}

absl::StatusOr<Activations> ActivationStore::Fetch(size_t slot,
                                                   std::optional<c10::Device> device) const {
  Activations activations;
  ASSIGN_OR_RETURN(activations.residual, Fetch(slots_.at(slot).residual, device));
  ASSIGN_OR_RETURN(activations.input, Fetch(slots_.at(slot).input, device));
  return activations;
}

absl::Status ActivationStore::Put(size_t slot, const Activations& activations) {
  auto& [residual, input] = slots_.at(slot);
  // Most steps hand the residual stream on as it was.
  const bool keeps_residual =
      activations.residual.defined() && activations.residual.is_same(residual.tensor);
  if (!keeps_residual) Drop(residual);
  Drop(input);
  if (!keeps_residual) RETURN_IF_ERROR(Keep(activations.residual, residual));
  return Keep(activations.input, input);
}

absl::StatusOr<Activations> ActivationStore::Get(size_t slot, c10::Device device) const {
  return Fetch(slot, device);
}

absl::StatusOr<Activations> ActivationStore::Get(size_t slot) const {
  return Fetch(slot, std::nullopt);
}

}  // namespace beacon
