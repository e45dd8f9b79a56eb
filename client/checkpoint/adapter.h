#ifndef BEACON_CLIENT_CHECKPOINT_ADAPTER_H_
#define BEACON_CLIENT_CHECKPOINT_ADAPTER_H_

#include <absl/status/status.h>

#include <filesystem>

#include "client/checkpoint/checkpoint.h"

namespace beacon {

// Merges a LoRA adapter that lies beside the weights, as peft's merge_and_unload would. An adapter
// of another kind is refused, with how to merge it.
absl::Status MergeAdapter(Checkpoint& checkpoint);

// Refuses a folder that holds an adapter and no weights for it to change.
absl::Status CheckNotOnlyAdapter(const std::filesystem::path& folder);

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_ADAPTER_H_
