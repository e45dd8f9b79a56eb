#ifndef BEACON_SERVER_SERVICE_METRICS_H_
#define BEACON_SERVER_SERVICE_METRICS_H_

#include <absl/status/status.h>
#include <prometheus/counter.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include <array>
#include <string>
#include <vector>

#include "server/pool/admission.h"
#include "server/pool/schedule.h"
#include "server/service/job_table.h"

namespace beacon {

// One word of a fixed set for how a job ended: "ok", "invalid", "busy" and so on.
std::string OutcomeOf(const absl::Status& status);

// The server's Prometheus metrics, which docs/operations.md explains. Thread-safe.
class Metrics {
 public:
  Metrics();

  void CountReceived(size_t bytes) { received_bytes_->Increment(static_cast<double>(bytes)); }
  void CountSent(size_t bytes) { sent_bytes_->Increment(static_cast<double>(bytes)); }
  void CountChannels(int64_t count) { channels_->Increment(static_cast<double>(count)); }
  void ObserveState(v1::JobState state, double seconds) { seconds_[state]->Observe(seconds); }
  void CountJob(const JobRecord& job, const absl::Status& status);

  // The text format. Gauges are read from their sources here, so they cannot drift from them.
  std::string Render(const std::vector<JobRecord>& jobs, const Admission& admission,
                     const std::vector<DeviceState>& devices) const;

 private:
  prometheus::Registry registry_;
  prometheus::Family<prometheus::Counter>* jobs_;
  prometheus::Counter* channels_;
  prometheus::Counter* received_bytes_;
  prometheus::Counter* sent_bytes_;
  prometheus::Histogram* layer_error_;
  std::array<prometheus::Histogram*, v1::JobState_ARRAYSIZE> seconds_{};
};

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_METRICS_H_
