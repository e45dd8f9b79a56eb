#include "common/wire/options.h"

#include <array>
#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

constexpr std::array kTypes = {
    std::pair{c10::kFloat, v1::DATA_TYPE_FLOAT32},
    std::pair{c10::kHalf, v1::DATA_TYPE_FLOAT16},
    std::pair{c10::kBFloat16, v1::DATA_TYPE_BFLOAT16},
};

constexpr std::array kMethods = {
    std::pair{Method::kBeaconPlus, v1::METHOD_BEACON_PLUS},
    std::pair{Method::kBeaconPlus, v1::METHOD_UNSPECIFIED},
    std::pair{Method::kBeacon, v1::METHOD_BEACON},
    std::pair{Method::kGptq, v1::METHOD_GPTQ},
    std::pair{Method::kGptqStar, v1::METHOD_GPTQ_STAR},
    std::pair{Method::kRtn, v1::METHOD_RTN},
};

template <typename Ours, typename Wire, size_t kSize>
Wire Encode(const std::array<std::pair<Ours, Wire>, kSize>& table, Ours value) {
  for (const auto& [ours, wire] : table) {
    if (ours == value) return wire;
  }
  return Wire{};
}

template <typename Ours, typename Wire, size_t kSize>
std::optional<Ours> Decode(const std::array<std::pair<Ours, Wire>, kSize>& table, Wire value) {
  for (const auto& [ours, wire] : table) {
    if (wire == value) return ours;
  }
  return std::nullopt;
}

}  // namespace

v1::DataType EncodeType(c10::ScalarType type) { return Encode(kTypes, type); }
std::optional<c10::ScalarType> DecodeType(v1::DataType type) { return Decode(kTypes, type); }

v1::Method EncodeMethod(Method method) { return Encode(kMethods, method); }
std::optional<Method> DecodeMethod(v1::Method method) { return Decode(kMethods, method); }

// The two enums have the same numbers.
static_assert(static_cast<int>(Grid::kTq20) == v1::Grid_MAX);
v1::Grid EncodeGrid(Grid grid) { return static_cast<v1::Grid>(grid); }
std::optional<Grid> DecodeGrid(v1::Grid grid) {
  return v1::Grid_IsValid(grid) ? std::optional(static_cast<Grid>(grid)) : std::nullopt;
}

std::string JobStateName(v1::JobState state) {
  switch (state) {
    case v1::JOB_STATE_QUEUED:
      return "queued";
    case v1::JOB_STATE_UPLOADING:
      return "uploading";
    case v1::JOB_STATE_PREPARING:
      return "preparing";
    case v1::JOB_STATE_SOLVING:
      return "solving";
    default:
      return "unknown";
  }
}

v1::SolverOptions EncodeOptions(const SolverOptions& options) {
  v1::SolverOptions message;
  message.set_method(EncodeMethod(options.method));
  message.set_levels(options.levels);
  message.set_loops(options.loops);
  message.set_group_size(options.group_size);
  if (options.damping) message.set_damping(*options.damping);
  if (options.error_correction) message.set_error_correction(*options.error_correction);
  message.set_zero_point_in_range(options.zero_point_in_range);
  message.set_centred_zero_point(options.centred_zero_point);
  message.set_scale_type(EncodeType(options.scale_type));
  message.set_compare_to_rtn(options.compare_to_rtn);
  message.set_grid(EncodeGrid(options.grid));
  return message;
}

absl::StatusOr<SolverOptions> DecodeOptions(const v1::SolverOptions& message) {
  if (const auto& unknown = message.GetReflection()->GetUnknownFields(message); !unknown.empty()) {
    return Invalid("unknown option, with the field number ", unknown.field(0).number(),
                   "; is the server older?");
  }
  const std::optional<Grid> grid = DecodeGrid(message.grid());
  if (!grid) return Invalid("unknown grid ", message.grid(), "; is the server older?");
  SolverOptions options = WithGrid({.levels = 0}, *grid);
  const std::optional<Method> method = DecodeMethod(message.method());
  if (!method) return Invalid("unknown method ", message.method(), "; is the server older?");
  options.method = *method;
  if (message.levels() != 0) options.levels = message.levels();
  if (message.has_loops()) options.loops = message.loops();
  if (message.group_size() != 0) options.group_size = message.group_size();
  if (message.has_damping()) options.damping = message.damping();
  if (message.has_error_correction()) options.error_correction = message.error_correction();
  options.zero_point_in_range = message.zero_point_in_range();
  options.centred_zero_point = message.centred_zero_point();
  if (message.scale_type() != v1::DATA_TYPE_UNSPECIFIED) {
    const std::optional<c10::ScalarType> type = DecodeType(message.scale_type());
    if (!type) return Invalid("unknown scale type ", message.scale_type());
    options.scale_type = *type;
  }
  options.compare_to_rtn = message.compare_to_rtn();
  return options;
}

}  // namespace beacon
