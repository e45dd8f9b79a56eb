#ifndef BEACON_COMMON_WIRE_OPTIONS_H_
#define BEACON_COMMON_WIRE_OPTIONS_H_

#include <absl/status/statusor.h>

#include <optional>
#include <string>

#include "beacon/v1/quantizer.pb.h"
#include "common/options.h"

namespace beacon {

// UNSPECIFIED, and empty, for what the API does not have.
v1::DataType EncodeType(c10::ScalarType type);
std::optional<c10::ScalarType> DecodeType(v1::DataType type);

v1::Method EncodeMethod(Method method);
std::optional<Method> DecodeMethod(v1::Method method);

v1::Grid EncodeGrid(Grid grid);
std::optional<Grid> DecodeGrid(v1::Grid grid);

// "queued", "uploading", "preparing", "solving" or "unknown".
std::string JobStateName(v1::JobState state);

v1::SolverOptions EncodeOptions(const SolverOptions& options);
// Refuses unknown fields and enum values. The numbers are left to CheckOptions.
absl::StatusOr<SolverOptions> DecodeOptions(const v1::SolverOptions& message);

}  // namespace beacon

#endif  // BEACON_COMMON_WIRE_OPTIONS_H_
