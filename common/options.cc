#include "common/options.h"

#include <absl/strings/str_join.h>

#include <bit>

#include "common/method.h"
#include "common/status.h"

namespace beacon {
namespace {

// The search for a group's grid costs the square of its size.
constexpr int64_t kLeastTypedGroup = 16;
constexpr int64_t kMostTypedGroup = 256;

bool IsValidLevels(int levels) {
  return levels == 3 ||
         (levels >= 4 && levels <= 256 && std::has_single_bit(static_cast<unsigned>(levels)));
}

// False for a NaN too.
bool Within(double value, double low, double high) { return value >= low && value <= high; }

absl::Status CheckGrid(const SolverOptions& options, int64_t inputs) {
  if (options.grid == Grid::kUniform) return absl::OkStatus();
  const GridTraits& grid = TraitsOf(options.grid);
  if (!TraitsOf(options.method).takes_groups) {
    return Invalid("the method ", MethodName(options.method), " has only the uniform grid; for ",
                   grid.name, " use beacon-plus, gptq or rtn");
  }
  const SolverOptions fixed = WithGrid(options, options.grid);
  if (fixed.levels != options.levels || fixed.group_size != options.group_size ||
      fixed.scale_type != options.scale_type) {
    return Invalid("the grid ", grid.name, " has ", fixed.levels, " levels, groups of ",
                   fixed.group_size, " and float16 scales; leave those options out");
  }
  if (options.group_size < kLeastTypedGroup || options.group_size > kMostTypedGroup) {
    return Invalid("the grid ", grid.name, " needs a group size from ", kLeastTypedGroup, " to ",
                   kMostTypedGroup, ", not ", options.group_size);
  }
  if (grid.Span() > 0 && inputs % grid.Span() != 0) {
    return Invalid("the grid ", grid.name, " needs a multiple of ", grid.Span(), " inputs, not ",
                   inputs, "; choose another");
  }
  return absl::OkStatus();
}

}  // namespace

SolverOptions WithGrid(SolverOptions options, Grid grid) {
  options.grid = grid;
  if (const GridTraits& traits = TraitsOf(grid); traits.levels > 0) {
    options.levels = traits.levels;
    options.group_size = traits.group_size;
    options.scale_type = c10::kHalf;
  }
  return options;
}

int64_t GroupsOf(const SolverOptions& options, int64_t inputs) {
  return options.group_size > 0 ? inputs / options.group_size : 1;
}

std::string MethodName(Method method) { return TraitsOf(method).name; }

absl::StatusOr<Method> ParseMethod(const std::string& name) {
  for (const MethodTraits& info : AllMethods()) {
    if (name == info.name) return info.method;
  }
  const auto append_name = [](std::string* out, const MethodTraits& info) {
    out->append(info.name);
  };
  return Invalid("unknown method '", name, "'; use one of ",
                 absl::StrJoin(AllMethods(), ", ", append_name));
}

absl::StatusOr<int> ParseBits(const std::string& bits) {
  if (bits == "1.58") return 3;
  if (bits.size() == 1 && bits[0] >= '2' && bits[0] <= '8') return 1 << (bits[0] - '0');
  return Invalid("bits must be 1.58 or a whole number from 2 to 8, not '", bits, "'");
}

std::string BitsName(int levels) { return levels == 3 ? "1.58" : absl::StrCat(StoredBits(levels)); }

int StoredBits(int levels) { return std::bit_width(static_cast<unsigned>(levels - 1)); }

double DampingOf(const SolverOptions& options) {
  return options.damping.value_or(TraitsOf(options.method).damping);
}

double ErrorCorrectionOf(const SolverOptions& options) {
  return options.error_correction.value_or(TraitsOf(options.method).error_correction);
}

absl::Status CheckOptions(const SolverOptions& options, int64_t inputs) {
  if (!IsValidLevels(options.levels)) {
    return Invalid("levels must be 3 or a power of two from 4 to 256, not ", options.levels);
  }
  if (!Within(options.loops, 0, kMaxLoops)) {
    return Invalid("loops must be from 0 to ", kMaxLoops, ", not ", options.loops);
  }
  if (!Within(DampingOf(options), 0, kMaxDamping)) {
    return Invalid("damping must be from 0 to ", kMaxDamping, ", not ", DampingOf(options));
  }
  if (!Within(ErrorCorrectionOf(options), 0, 1)) {
    return Invalid("error correction must be from 0 to 1, not ", ErrorCorrectionOf(options));
  }
  if (options.scale_type != c10::kFloat && options.scale_type != c10::kHalf &&
      options.scale_type != c10::kBFloat16) {
    return Invalid("scales must be float32, float16 or bfloat16");
  }
  RETURN_IF_ERROR(CheckGrid(options, inputs));
  if (options.group_size == 0) return absl::OkStatus();
  if (options.group_size < 0 || inputs % options.group_size != 0) {
    return Invalid("the group size ", options.group_size, " does not divide the ", inputs,
                   " inputs; choose one that does");
  }
  if (options.group_size < inputs && !TraitsOf(options.method).takes_groups) {
    return Invalid("the method ", MethodName(options.method),
                   " has one scale a channel; for groups use beacon-plus, gptq or rtn");
  }
  return absl::OkStatus();
}

}  // namespace beacon
