#ifndef BEACON_CLIENT_EXPORT_MLX_MLX_READER_H_
#define BEACON_CLIENT_EXPORT_MLX_MLX_READER_H_

#include <absl/status/statusor.h>

#include "client/checkpoint/checkpoint.h"

namespace beacon::mlx {

bool IsQuantizedByMlx(const Json& config);

// The language model of an MLX folder under transformers' names. A quantized weight is expanded to
// float32 when it is read.
absl::StatusOr<Checkpoint> ViewAsCheckpoint(const Checkpoint& stored);

}  // namespace beacon::mlx

#endif  // BEACON_CLIENT_EXPORT_MLX_MLX_READER_H_
