#ifndef BEACON_CLIENT_TUNE_MOVE_CODES_H_
#define BEACON_CLIENT_TUNE_MOVE_CODES_H_

#include <absl/status/statusor.h>

#include <cstdint>

#include "client/evaluate/forward.h"
#include "client/tune/schedule.h"
#include "client/tune/streams.h"

namespace beacon {

struct MovedCodes {
  TensorMap tensors;  // As the journal stores them. Empty if the block is better as it was.
  int64_t moved = 0;
  int64_t weights = 0;  // Those whose codes could have moved.
};

// Trains one block's codes, so that from the quantized stream it gives the float stream, which has
// already passed the block. A block's whole output tells far more of each weight than the model's
// distribution does. Routed experts each see too few tokens, and keep their codes.
//
// `student` is `codes` expanded. Each trained sample counts three times on the meter.
struct CodeTraining {
  Network student;
  const Checkpoint& codes;
  const Streams& streams;
  const TuneSchedule& schedule;
  double class_token_weight = 1;
  c10::Device device = c10::kCPU;
};
absl::StatusOr<MovedCodes> MoveCodes(const CodeTraining& training, size_t block, Meter& meter);

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_MOVE_CODES_H_
