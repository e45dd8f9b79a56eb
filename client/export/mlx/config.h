#ifndef BEACON_CLIENT_EXPORT_MLX_CONFIG_H_
#define BEACON_CLIENT_EXPORT_MLX_CONFIG_H_

#include <absl/status/statusor.h>

#include <string>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/models/model.h"

// mlx-lm reads a config with defaults of its own, and mostly in the form that transformers 4 wrote.
// It says nothing about the keys that it ignores.
namespace beacon::mlx {

// The language model's config, with all that mlx-lm needs spelled out. Refuses a model that mlx-lm
// would run wrongly, and warns of one that it runs wrongly only on long texts.
absl::StatusOr<Json> ConfigFor(const Model& model, const Json& source,
                               std::vector<std::string>& warnings);

// The reverse: from an MLX folder's config, the language model's for transformers.
Json PlainConfig(const Json& config);

}  // namespace beacon::mlx

#endif  // BEACON_CLIENT_EXPORT_MLX_CONFIG_H_
