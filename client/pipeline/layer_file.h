#ifndef BEACON_CLIENT_PIPELINE_LAYER_FILE_H_
#define BEACON_CLIENT_PIPELINE_LAYER_FILE_H_

#include <absl/status/statusor.h>

#include <filesystem>

#include "common/layer.h"

namespace beacon {

// In a result's metadata, and optionally a job's, under "beacon_format_version".
inline constexpr int kLayerFileVersion = 1;
// Of a result in any grid but the uniform one, which a reader of version 1 would decode wrongly.
inline constexpr int kGridResultVersion = 2;

// Reads a safetensors file of `weight` and one of: `r` (and `l`); `gram` (and `cross`); `inputs`
// (and `float_inputs`), which become Gram matrices here; and optionally `output_norms`, which
// `float_inputs` otherwise give.
absl::StatusOr<LayerJob> ReadJobFile(const std::filesystem::path& path);

// Writes `codes`, `scales`, `zero_points`, `errors`, and the further tensors of the grid. The file
// is written aside and renamed into place.
absl::Status WriteResultFile(const std::filesystem::path& path, const SolverOptions& options,
                             const ChannelResults& results);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_LAYER_FILE_H_
