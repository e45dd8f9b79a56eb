#ifndef BEACON_CLIENT_CHECKPOINT_FP8_H_
#define BEACON_CLIENT_CHECKPOINT_FP8_H_

#include <absl/status/status.h>

#include "client/checkpoint/checkpoint.h"

namespace beacon {

// If the config says that weights are FP8, makes each its product with its scales, in the config's
// float type, and takes the scales and the quantization_config away. The scales are one for a
// matrix, for a channel or for a block.
absl::Status ExpandFp8(Checkpoint& checkpoint);

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_FP8_H_
