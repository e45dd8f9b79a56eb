#ifndef BEACON_CLIENT_TUNE_SCHEDULE_H_
#define BEACON_CLIENT_TUNE_SCHEDULE_H_

#include <cstdint>
#include <vector>

#include "client/models/model.h"

namespace beacon {

// Which samples tuning holds out, and which it trains on at each step.
struct TuneSchedule {
  // Of the last `only_trained` samples none is held out, unless there are no others.
  TuneSchedule(int64_t samples, int64_t only_trained, int64_t tokens_per_sample, Modality modality,
               int epochs);

  int64_t batch_size = 0;  // At most.
  std::vector<int64_t> trained;
  std::vector<int64_t> held_out;
  std::vector<std::vector<int64_t>> batches;  // Of all epochs, in order.
};

// A rate's factor at a step: it falls from 1 to 0 along half a cosine.
double CosineDecay(int64_t step, int64_t steps);

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_SCHEDULE_H_
