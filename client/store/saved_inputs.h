#ifndef BEACON_CLIENT_STORE_SAVED_INPUTS_H_
#define BEACON_CLIENT_STORE_SAVED_INPUTS_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <vector>

#include "common/channels.h"
#include "common/layer.h"

// The journal's copy of a block's inputs, in files named inputs-BLOCK-*.safetensors.
//
// Its rows are the quantized stream's samples and then the float stream's, and a tensor is named
// "row-" and the number of its first row. So a run may go on with other batches, or other ranks.
// In version 1 the tensors are numbered, in that same order.
namespace beacon {

// `rows` are those of each of a rank's slots, and `read` gives a slot's tensor on the CPU.
absl::Status SaveInputs(const std::filesystem::path& folder, size_t block,
                        const std::vector<ChannelRange>& rows,
                        const std::function<absl::StatusOr<at::Tensor>(size_t slot)>& read);

absl::Status RestoreInputs(const std::filesystem::path& folder, size_t block,
                           const std::vector<ChannelRange>& rows,
                           const std::function<absl::Status(size_t slot, const at::Tensor&)>& put);

void RemoveInputs(const std::filesystem::path& folder, size_t block);

}  // namespace beacon

#endif  // BEACON_CLIENT_STORE_SAVED_INPUTS_H_
