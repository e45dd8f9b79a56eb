#ifndef BEACON_SERVER_SOLVER_CHECKS_H_
#define BEACON_SERVER_SOLVER_CHECKS_H_

#include <absl/status/status.h>
#include <c10/core/ScalarType.h>

#include "common/layer.h"

namespace beacon::solver {

// The positive values that a scale of this type can hold.
struct ScaleRange {
  double least;
  double most;
};
ScaleRange RangeOf(c10::ScalarType scale_type);

// Refuses a job whose options or values no method can work with.
absl::Status CheckValues(const LayerJob& job);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_CHECKS_H_
