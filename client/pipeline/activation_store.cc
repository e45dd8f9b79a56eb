#include "client/pipeline/activation_store.h"

#include <ATen/ops/empty.h>

#include <cerrno>
#include <fstream>
#include <utility>

#include "common/status.h"

namespace beacon {

namespace fs = std::filesystem;

ActivationStore::ActivationStore(size_t slots, int64_t budget_bytes, fs::path folder)
    : slots_(slots), free_bytes_(budget_bytes), folder_(std::move(folder)) {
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

void ActivationStore::Drop(Kept& kept) {
  const at::Tensor dropped = std::exchange(kept.tensor, {});
  if (!dropped.defined()) return;
  if (dropped.is_meta()) {
    fs::remove(kept.file);
  } else {
    free_bytes_ += dropped.nbytes();
  }
}

absl::Status ActivationStore::Keep(const at::Tensor& tensor, Kept& kept) {
  if (!tensor.defined()) return absl::OkStatus();
  const at::Tensor dense = tensor.contiguous().cpu();
  const int64_t bytes = dense.nbytes();
  if (bytes <= free_bytes_) {
    free_bytes_ -= bytes;
    kept.tensor = dense;
    return absl::OkStatus();
  }
  std::ofstream file(kept.file, std::ios::binary);
  file.write(static_cast<const char*>(dense.const_data_ptr()), bytes);
  file.close();
  if (!file) {
    return absl::ErrnoToStatus(
        errno, "cannot write activations beyond --memory-budget to " + folder_.string());
  }
  kept.tensor = at::empty(dense.sizes(), dense.options().device(c10::kMeta));
  return absl::OkStatus();
}

absl::StatusOr<at::Tensor> ActivationStore::Fetch(const Kept& kept, c10::Device device) {
  if (!kept.tensor.defined()) return at::Tensor();
  if (!kept.tensor.is_meta()) return kept.tensor.to(device);
  const at::Tensor tensor = at::empty(kept.tensor.sizes(), kept.tensor.options().device(c10::kCPU));
  std::ifstream file(kept.file, std::ios::binary);
  if (!file.read(static_cast<char*>(tensor.data_ptr()), tensor.nbytes())) {
    return absl::DataLossError("cannot read back " + kept.file.string());
  }
  return tensor.to(device);
}

absl::Status ActivationStore::Put(size_t slot, const Activations& activations) {
  auto& [residual, input] = slots_.at(slot);
  Drop(residual);
  Drop(input);
  RETURN_IF_ERROR(Keep(activations.residual, residual));
  return Keep(activations.input, input);
}

absl::StatusOr<Activations> ActivationStore::Get(size_t slot, c10::Device device) const {
  Activations activations;
  ASSIGN_OR_RETURN(activations.residual, Fetch(slots_.at(slot).residual, device));
  ASSIGN_OR_RETURN(activations.input, Fetch(slots_.at(slot).input, device));
  return activations;
}

}  // namespace beacon
