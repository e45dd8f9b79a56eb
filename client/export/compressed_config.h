#ifndef BEACON_CLIENT_EXPORT_COMPRESSED_CONFIG_H_
#define BEACON_CLIENT_EXPORT_COMPRESSED_CONFIG_H_

#include <string>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/export/format.h"

namespace beacon {

// Whether a layer is stored with no zero points.
inline bool IsSymmetric(const SolverOptions& options) { return options.centred_zero_point; }

// The config for a folder that holds this layout of the source. Beyond CompressedTensorsConfig, it
// has loaders ignore the matrices that no step holds, such as routers and vision towers.
Json ConfigOfFolder(const Checkpoint& source, Layout layout);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_COMPRESSED_CONFIG_H_
