#ifndef BEACON_CLIENT_REMOTE_PACE_H_
#define BEACON_CLIENT_REMOTE_PACE_H_

#include <cstdint>

#include "beacon/v1/quantizer.pb.h"
#include "common/mutex.h"
#include "common/wire/header.h"

namespace beacon {

// Parts of a job are whole numbers of the CPU's largest tiles.
inline constexpr int64_t kPartChannels = 256;

// Decides how far to split a job between replicas, from how fast they have been. Thread-safe.
//
// Each part is uploaded and factorised anew, and only the solving is shared. So a part must spend
// at least as long solving as on those two, which on a GPU it seldom does.
class Pace {
 public:
  // At least 1.
  int64_t MostParts(const JobLayout& job) const;
  // Learns from a stream that returned this many of the job's channels.
  void Observe(const JobLayout& job, int64_t channels, const v1::Summary& summary);

 private:
  mutable Mutex mutex_;
  // Until a job has been observed: a few CPU cores, behind a 10-gigabit link.
  double seconds_per_byte_ ABSL_GUARDED_BY(mutex_) = 1e-9;
  double seconds_per_cubed_input_ ABSL_GUARDED_BY(mutex_) = 1e-11;
  double seconds_per_work_ ABSL_GUARDED_BY(mutex_) = 4.5e-11;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_REMOTE_PACE_H_
