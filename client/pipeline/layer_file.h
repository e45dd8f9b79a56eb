#ifndef BEACON_CLIENT_PIPELINE_LAYER_FILE_H_
#define BEACON_CLIENT_PIPELINE_LAYER_FILE_H_

#include <absl/status/statusor.h>

#include <filesystem>

#include "common/layer.h"

namespace beacon {

// In a result's metadata, and optionally a job's, under "beacon_format_version".
inline constexpr int kLayerFileVersion = 1;

// Reads a safetensors file of `weight` and one of: `r` (and `l`); `gram` (and `cross`); `inputs`
// (and `float_inputs`), which become Gram matrices here; and optionally `output_norms`.
absl::StatusOr<LayerJob> ReadJobFile(const std::filesystem::path& path);

// Writes `codes`, `scales`, `zero_points` and `errors` aside, and renames the file into place.
absl::Status WriteResultFile(const std::filesystem::path& path, const SolverOptions& options,
                             const ChannelResults& results);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_LAYER_FILE_H_
