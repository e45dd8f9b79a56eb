#include "common/method.h"

#include <algorithm>

namespace beacon {
namespace {

// The paper defines `beacon`, and so the scales of `gptq-star`, for per-channel scales only.
constexpr MethodTraits kMethods[] = {
    {.method = Method::kBeaconPlus,
     .name = "beacon-plus",
     .damping = 0.1,
     .error_correction = 0.5,
     .takes_groups = true,
     .feeds_back = true,
     .sweeps = true,
     .serves_model = true,
     .tile_matrices = 24,
     .products = 6},
    {.method = Method::kBeacon,
     .name = "beacon",
     .error_correction = 1,
     .sweeps = true,
     .needs_square_cross = true},
    {.method = Method::kGptq,
     .name = "gptq",
     .damping = 0.01,
     .takes_groups = true,
     .feeds_back = true},
    {.method = Method::kGptqStar, .name = "gptq-star", .damping = 0.01, .feeds_back = true},
    {.method = Method::kRtn,
     .name = "rtn",
     .needs_calibration = false,
     .takes_groups = true,
     .products = 1},
};

}  // namespace

std::span<const MethodTraits> AllMethods() { return kMethods; }

const MethodTraits& TraitsOf(Method method) {
  return *std::ranges::find(kMethods, method, &MethodTraits::method);
}

}  // namespace beacon
