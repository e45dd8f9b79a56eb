#ifndef BEACON_CLIENT_DATA_DECOMPRESS_H_
#define BEACON_CLIENT_DATA_DECOMPRESS_H_

#include <absl/status/statusor.h>

#include <cstdint>

#include "client/data/input.h"

namespace beacon::data {

// Refuses data that has grown from `packed` bytes to far more than real data does.
absl::Status CheckExpansion(int64_t packed, int64_t expanded);

// The content of an input in gzip, Zstandard or xz, or else the input as it is.
absl::StatusOr<Input> Decompress(Input input);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_DECOMPRESS_H_
