#include "client/sample/stepper.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <c10/util/accumulate.h>
#include <fcntl.h>
#include <sys/mman.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <limits>
#include <string>

#include "client/data/descriptor.h"
#include "common/status.h"

namespace beacon::sample {
namespace {

// For a step's activations and logits on a GPU.
constexpr int64_t kWorkingBytes = int64_t{1} << 30;

int64_t CountWeights(const Block& block) {
  int64_t weights = 0;
  for (const auto& [name, shape] : block.tensors) weights += c10::multiply_integers(shape);
  return weights;
}

// The embedding reads nothing that the head does not.
bool IsTied(const Model& model) {
  return std::ranges::all_of(model.blocks.front().tensors, [&](const auto& tensor) {
    return model.blocks.back().tensors.contains(tensor.first);
  });
}

// Zeros of the same shape, in a nameless file.
absl::StatusOr<at::Tensor> MapZeros(const at::Tensor& like, const std::filesystem::path& folder) {
  const auto failure = [&](int error) {
    return absl::ErrnoToStatus(error, absl::StrCat("cannot keep the key-value cache in ",
                                                   folder.string(), " (see --memory-budget)"));
  };
  const size_t bytes = std::max<size_t>(like.nbytes(), 1);
  std::string name = folder / "cache-XXXXXX";
  const data::Descriptor file(mkostemp(name.data(), O_CLOEXEC));
  if (file.get() < 0) return failure(errno);
  unlink(name.c_str());
  // A write to a hole in a full disk would raise SIGBUS.
  if (const int error = posix_fallocate(file.get(), 0, bytes); error != 0) return failure(error);
  void* const memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0);
  if (memory == MAP_FAILED) return failure(errno);
  return at::from_blob(
      memory, like.sizes(), [bytes](void* p) { munmap(p, bytes); }, like.options());
}

}  // namespace

int64_t CountWeights(const Model& model) {
  int64_t weights = 0;
  for (const Block& block : model.blocks) weights += CountWeights(block);
  return weights;
}

Stepper::Residence Stepper::Place(const Model& model, const Options& options) {
  const size_t blocks = model.blocks.size();
  const bool on_cpu = options.state.device.is_cpu();
  const int64_t budget = on_cpu || options.budget_bytes > 0 ? options.budget_bytes
                                                            : std::numeric_limits<int64_t>::max();
  Residence residence = {std::vector<bool>(blocks), std::vector<bool>(blocks)};
  int64_t held = 0;
  int64_t passing = 0;
  for (size_t b = 0; b < blocks; ++b) {
    const int64_t bytes = StateBytes(model.blocks[b], options.state);
    residence.states[b] = !on_cpu || bytes == 0 || held + bytes <= budget;
    (residence.states[b] ? held : residence.spilled_bytes) += bytes;
  }
  // The head comes first, as a tied embedding is then free.
  for (size_t i = 0; i < blocks; ++i) {
    const size_t b = (i + blocks - 1) % blocks;
    const int64_t weights = CountWeights(model.blocks[b]);
    const bool is_free = b == 0 && residence.weights.back() && IsTied(model);
    const int64_t bytes = is_free ? 0 : weights * c10::elementSize(options.state.dtype);
    residence.weights[b] = is_free || held + bytes <= budget;
    if (residence.weights[b]) held += bytes;
    if (!residence.weights[b]) residence.reread_weights += weights;
    // A stored 16-bit tensor and its wider copy are both there for a moment.
    passing = std::max(passing, residence.weights[b] ? bytes / 2 : bytes + bytes / 2);
  }
  residence.peak_bytes = held + passing;
  return residence;
}

absl::StatusOr<Weights> Stepper::Load(const Block& block) const {
  if (options_.stop.stop_requested()) return absl::CancelledError("stopped on request");
  return LoadBlock(checkpoint_, block, {options_.state.device, options_.state.dtype});
}

absl::Status Stepper::LoadResidentWeights(const Residence& residence) {
  // A GPU is filled until it refuses, with room held back for a step and a block that passes.
  at::Tensor held_back;
  if (!options_.state.device.is_cpu()) {
    int64_t largest = 0;
    for (const Block& block : model_.blocks) largest = std::max(largest, CountWeights(block));
    held_back = at::empty({kWorkingBytes + 2 * largest},
                          at::device(options_.state.device).dtype(at::kByte));
  }
  for (size_t i = 0; i < slots_.size(); ++i) {
    const size_t b = (i + slots_.size() - 1) % slots_.size();
    if (!residence.weights[b]) continue;
    const bool is_free = b == 0 && slots_.back().weights && IsTied(model_);
    absl::StatusOr<Weights> weights = is_free ? *slots_.back().weights : Load(model_.blocks[b]);
    if (held_back.defined() && absl::IsResourceExhausted(weights.status())) break;
    ASSIGN_OR_RETURN(slots_[b].weights, std::move(weights));
  }
  return absl::OkStatus();
}

absl::Status Stepper::Reset() {
  const Residence residence = Place(model_, options_);
  const bool is_first = slots_.empty();
  slots_.resize(model_.blocks.size());
  for (size_t b = 0; b < slots_.size(); ++b) {
    Slot& slot = slots_[b];
    slot.state = {};
    slot.mapped.clear();
    slot.state = NewState(model_.blocks[b], options_.state);
    if (residence.states[b]) continue;
    for (at::Tensor& tensor : slot.state.tensors) {
      ASSIGN_OR_RETURN(tensor, MapZeros(tensor, options_.spill_folder));
      slot.mapped.push_back(tensor);
    }
  }
  return is_first ? LoadResidentWeights(residence) : absl::OkStatus();
}

absl::StatusOr<at::Tensor> Stepper::Next(const at::Tensor& ids) {
  if (options_.stop.stop_requested()) return absl::CancelledError("stopped on request");
  at::Tensor flow = ids.to(options_.state.device).unsqueeze(1);
  for (size_t b = 0; b < slots_.size(); ++b) {
    Slot& slot = slots_[b];
    const Block& block = model_.blocks[b];
    Weights read;
    if (!slot.weights) {
      ASSIGN_OR_RETURN(read, Load(block));
    }
    flow = ContinueBlock(block, slot.weights ? *slot.weights : read, flow, slot.state);
    for (size_t i = 0; i < slot.state.tensors.size(); ++i) {
      // A recurrence replaces its tensors. They get one layout, wherever they are kept.
      at::Tensor& tensor = slot.state.tensors[i];
      if (slot.mapped.empty()) {
        tensor = tensor.contiguous();
        continue;
      }
      if (!tensor.is_same(slot.mapped[i])) tensor = slot.mapped[i].copy_(tensor);
      // Its pages stay in the system's cache for as long as there is room, but are no longer ours.
      madvise(tensor.data_ptr(), tensor.nbytes(), MADV_DONTNEED);
    }
  }
  return flow.squeeze(1).to(at::kFloat);
}

}  // namespace beacon::sample
