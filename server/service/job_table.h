#ifndef BEACON_SERVER_SERVICE_JOB_TABLE_H_
#define BEACON_SERVER_SERVICE_JOB_TABLE_H_

#include <absl/time/time.h>

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "beacon/v1/quantizer.pb.h"
#include "common/mutex.h"
#include "common/options.h"

namespace beacon {

// What is known of a job, for ListJobs, the metrics and the log. It holds no tensors.
struct JobRecord {
  uint64_t id = 0;
  std::string name;
  std::string peer;
  absl::Time arrived;
  // Unspecified until the header has been found valid; the fields below count from then on.
  v1::JobState state = v1::JOB_STATE_UNSPECIFIED;

  SolverOptions options;
  int64_t inputs = 0;
  int64_t channels = 0;  // Those asked for.
  int64_t channels_done = 0;
  int64_t reserved_bytes = 0;
  double error_sum = 0;
  // The time in each state that the job has left behind, by v1::JobState.
  std::array<double, v1::JobState_ARRAYSIZE> seconds{};

  double MeanError() const;
  v1::Progress Progress() const;
};

// The jobs that are queued or running. Thread-safe.
class JobTable {
 public:
  uint64_t NewId();
  // Adds or replaces the record with this id.
  void Publish(const JobRecord& record);
  void Remove(uint64_t id);

  // Oldest first.
  std::vector<JobRecord> List() const;

 private:
  mutable Mutex mutex_;
  uint64_t last_id_ ABSL_GUARDED_BY(mutex_) = 0;
  std::map<uint64_t, JobRecord> records_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_JOB_TABLE_H_
