#ifndef BEACON_CLIENT_PIPELINE_ROTATION_H_
#define BEACON_CLIENT_PIPELINE_ROTATION_H_

#include <absl/status/statusor.h>

#include <string>

#include "client/checkpoint/checkpoint.h"
#include "client/models/model.h"

namespace beacon {

struct Rotated {
  Checkpoint source;  // Each tensor is rotated when it is read.
  std::string note;   // What was rotated, and what that costs.
};

// The same function in another basis, which spreads outliers over all features. The residual stream
// is rotated where the model allows it, and so is each value head; a model that allows neither is
// refused. If `keeps_tower`, a vision tower must go on fitting the stream.
absl::StatusOr<Rotated> Rotate(const Checkpoint& source, const Model& model, bool keeps_tower);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_ROTATION_H_
