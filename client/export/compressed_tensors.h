#ifndef BEACON_CLIENT_EXPORT_COMPRESSED_TENSORS_H_
#define BEACON_CLIENT_EXPORT_COMPRESSED_TENSORS_H_

#include <cstdint>
#include <string>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/models/model.h"
#include "common/options.h"

namespace beacon {

struct PackedLayer {
  Linear linear;
  SolverOptions options;
};

// The source's config with the `quantization_config` that describes these layers. `ignored` names
// the linear layers that stay in float.
Json CompressedTensorsConfig(Json source, const std::vector<PackedLayer>& packed,
                             const std::vector<std::string>& ignored);

// The size of the four tensors that stand for a layer's weight.
int64_t PackedBytes(const PackedLayer& layer);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_COMPRESSED_TENSORS_H_
