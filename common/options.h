#ifndef BEACON_COMMON_OPTIONS_H_
#define BEACON_COMMON_OPTIONS_H_

#include <absl/status/status.h>
#include <absl/status/statusor.h>
#include <c10/core/ScalarType.h>

#include <cstdint>
#include <optional>
#include <string>

#include "common/grid.h"

namespace beacon {

enum class Method { kBeaconPlus, kBeacon, kGptq, kGptqStar, kRtn };

// The names that flags, reports and metrics use: "beacon-plus", "gptq-star" and so on.
std::string MethodName(Method method);
absl::StatusOr<Method> ParseMethod(const std::string& name);

// "1.58" is three levels; "2" to "8" are that power of two.
absl::StatusOr<int> ParseBits(const std::string& bits);
std::string BitsName(int levels);
// The bits that a stored code takes: three levels take two.
int StoredBits(int levels);

inline constexpr int kMaxLoops = 100;
inline constexpr double kMaxDamping = 100;

struct SolverOptions {
  Method method = Method::kBeaconPlus;
  // Codes run from 0 to levels - 1: 3, or a power of two from 4 to 256.
  int levels = 16;
  // Sweeps over a channel's codes. They stop early once nothing moves.
  int loops = 4;
  // Inputs that share a scale and a zero point; 0 means the whole channel.
  int64_t group_size = 0;
  // Added to the Gram matrix's diagonal, as a fraction of it. Default: see DampingOf.
  std::optional<double> damping;
  // From 0 to 1; it needs the float model's inputs in the job. Default: see ErrorCorrectionOf.
  std::optional<double> error_correction;
  // Keeps zero points inside 0..levels-1, as checkpoint formats demand, by widening each range to
  // hold zero. Otherwise a one-signed channel has the paper's zero point, outside the codes.
  bool zero_point_in_range = false;
  // Allows only the zero points in the middle of the codes, levels / 2 and (levels - 1) / 2, for
  // formats that store none.
  bool centred_zero_point = false;
  // Scales are exactly representable in this type: float32, float16 or bfloat16.
  c10::ScalarType scale_type = c10::kFloat;
  // Also measures round-to-nearest's error, which costs one more matrix product.
  bool compare_to_rtn = false;
  // Set it with WithGrid: most grids fix `levels`, `group_size` and `scale_type`. The two options
  // on zero points apply to the uniform grid alone.
  Grid grid = Grid::kUniform;
};

// The same options in another grid, with the fields that it fixes filled in.
SolverOptions WithGrid(SolverOptions options, Grid grid);
// The groups of a channel with this many inputs.
int64_t GroupsOf(const SolverOptions& options, int64_t inputs);

// Unless set: 0.1 for beacon-plus, 0.01 for gptq and gptq-star, none otherwise.
double DampingOf(const SolverOptions& options);
// Unless set: 0.5 for beacon-plus, 1 for beacon, none otherwise. A job that lacks the float
// model's inputs has nothing to correct, whatever this says.
double ErrorCorrectionOf(const SolverOptions& options);

// Checks every field's range, and that groups divide a layer of this many inputs.
absl::Status CheckOptions(const SolverOptions& options, int64_t inputs);

}  // namespace beacon

#endif  // BEACON_COMMON_OPTIONS_H_
