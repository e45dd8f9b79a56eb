#ifndef BEACON_CLIENT_EXPORT_MLX_FAMILIES_H_
#define BEACON_CLIENT_EXPORT_MLX_FAMILIES_H_

#include <string>
#include <string_view>

#include "client/checkpoint/json.h"

// What mlx-lm 0.32 has of each family.
namespace beacon::mlx {

enum Feature {
  kWindows = 1 << 0,  // It heeds layer_types.
  kAttentionBias = 1 << 1,
  kMlpBias = 1 << 2,
  kScaledRope = 1 << 3,
  kPartialRope = 1 << 4,
  kRopeParameters = 1 << 5,  // It reads those, and not rope_theta and rope_scaling.
  kWholeHeads = 1 << 6,      // It ignores head_dim.
  kGelu = 1 << 7,            // In the place of SiLU.
  kAlwaysTied = 1 << 8,
  kNeverTied = 1 << 9,
};

struct Family {
  const char* model_type;  // The language model's, in transformers.
  const char* mlx_type;
  const char* model_class;
  int features;

  bool Is(std::string_view type) const { return type == model_type; }
  bool Has(Feature feature) const { return (features & feature) != 0; }
  // The model_type under which transformers has the language model alone.
  const char* plain_type() const { return Is("qwen3_vl_text") ? mlx_type : model_type; }
};

// By either of its types; null if we do not know it.
const Family* FamilyOf(const std::string& type);

// A config with each option that mlx-lm ignores set to what it does.
Json AsRun(Json config, const Family& family);

}  // namespace beacon::mlx

#endif  // BEACON_CLIENT_EXPORT_MLX_FAMILIES_H_
