#include "server/service/metrics.h"

#include <prometheus/gauge.h>
#include <prometheus/text_serializer.h>
#include <torch/version.h>
#include <unistd.h>

#include <fstream>
#include <utility>

#include "common/runtime.h"

namespace beacon {
namespace {

using Code = absl::StatusCode;

constexpr std::array<std::pair<Code, const char*>, 9> kOutcomes = {{
    {Code::kOk, "ok"},
    {Code::kInvalidArgument, "invalid"},
    {Code::kUnauthenticated, "unauthenticated"},
    {Code::kFailedPrecondition, "too_large"},
    {Code::kResourceExhausted, "busy"},
    {Code::kUnavailable, "unavailable"},
    {Code::kCancelled, "cancelled"},
    {Code::kDeadlineExceeded, "timed_out"},
    {Code::kInternal, "failed"},
}};

int64_t ResidentBytes() {
  int64_t mapped_pages = 0;
  int64_t resident_pages = 0;
  std::ifstream("/proc/self/statm") >> mapped_pages >> resident_pages;
  return resident_pages * sysconf(_SC_PAGESIZE);
}

// The gauges of one scrape.
class Gauges {
 public:
  void Set(const std::string& name, const std::string& help, int64_t value,
           const prometheus::Labels& labels = {}) {
    auto& family = prometheus::BuildGauge().Name(name).Help(help).Register(registry_);
    family.Add(labels).Set(static_cast<double>(value));
  }

  std::string Text() const { return prometheus::TextSerializer().Serialize(registry_.Collect()); }

 private:
  prometheus::Registry registry_;
};

void SetJobGauges(const std::vector<JobRecord>& jobs, Gauges& gauges) {
  int64_t queued = 0;
  int64_t channels = 0;
  int64_t weights = 0;
  for (const JobRecord& job : jobs) {
    queued += job.state == v1::JOB_STATE_QUEUED ? 1 : 0;
    channels += job.channels - job.channels_done;
    weights += (job.channels - job.channels_done) * job.inputs;
  }
  gauges.Set("beacon_jobs_queued", "Jobs waiting for memory.", queued);
  gauges.Set("beacon_jobs_running", "Jobs being uploaded, prepared or solved.",
             std::ssize(jobs) - queued);
  gauges.Set("beacon_channels_outstanding", "Channels that queued and running jobs still lack.",
             channels);
  gauges.Set("beacon_weights_outstanding", "Weights in the outstanding channels.", weights);
}

void SetDeviceGauges(const DeviceState& device, Gauges& gauges) {
  const prometheus::Labels labels = {{"device", device.spec.device.str()}};
  gauges.Set("beacon_workers", "Workers tied to the device.", device.spec.workers, labels);
  gauges.Set("beacon_workers_busy", "Workers that are solving a tile.", device.busy_workers,
             labels);
  gauges.Set("beacon_device_healthy", "0 once the device has failed and been taken out.",
             device.health.ok() ? 1 : 0, labels);
}

void SetMemoryGauges(const std::string& device, int64_t reserved, int64_t budget, Gauges& gauges) {
  gauges.Set("beacon_memory_reserved_bytes", "Memory set aside for running jobs.", reserved,
             {{"device", device}});
  gauges.Set("beacon_memory_budget_bytes", "Memory that jobs may reserve.", budget,
             {{"device", device}});
}

}  // namespace

std::string OutcomeOf(const absl::Status& status) {
  for (const auto& [code, name] : kOutcomes) {
    if (code == status.code()) return name;
  }
  return kOutcomes.back().second;
}

Metrics::Metrics() {
  const auto counters = [&](const char* name, const char* help) {
    return &prometheus::BuildCounter().Name(name).Help(help).Register(registry_);
  };
  jobs_ = counters("beacon_jobs_total", "Jobs that have ended, by outcome.");
  // A series that appears only with its first event hides that event from rate().
  for (const auto& [code, name] : kOutcomes) jobs_->Add({{"outcome", name}});
  channels_ = &counters("beacon_channels_done_total", "Channels solved and sent.")->Add({});
  received_bytes_ = &counters("beacon_received_bytes_total", "Bytes of jobs received.")->Add({});
  sent_bytes_ = &counters("beacon_sent_bytes_total", "Bytes of results sent.")->Add({});

  using Buckets = prometheus::Histogram::BucketBoundaries;
  const auto histogram = [&](const char* name, const char* help, const Buckets& buckets) {
    return &prometheus::BuildHistogram().Name(name).Help(help).Register(registry_).Add({}, buckets);
  };
  const Buckets times = {0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000};
  seconds_[v1::JOB_STATE_QUEUED] =
      histogram("beacon_job_queue_seconds", "Time from a job's header to its admission.", times);
  seconds_[v1::JOB_STATE_UPLOADING] =
      histogram("beacon_job_upload_seconds", "Time to receive a job's tensors.", times);
  seconds_[v1::JOB_STATE_PREPARING] =
      histogram("beacon_job_prepare_seconds", "Time to check and factorise a job.", times);
  seconds_[v1::JOB_STATE_SOLVING] =
      histogram("beacon_job_solve_seconds", "Time to solve and send a job's channels.", times);
  layer_error_ = histogram("beacon_layer_error_ratio",
                           "A finished job's squared output error over its squared output.",
                           {1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1});
}

void Metrics::CountJob(const JobRecord& job, const absl::Status& status) {
  jobs_->Add({{"outcome", OutcomeOf(status)}}).Increment();
  if (status.ok()) layer_error_->Observe(job.MeanError());
}

std::string Metrics::Render(const std::vector<JobRecord>& jobs, const Admission& admission,
                            const std::vector<DeviceState>& devices) const {
  Gauges gauges;
  gauges.Set("beacon_build_info", "The versions of the server and its LibTorch.", 1,
             {{"version", Version()}, {"libtorch", TORCH_VERSION}});
  gauges.Set("beacon_draining", "1 from SIGTERM on.", admission.closed() ? 1 : 0);
  gauges.Set("process_resident_memory_bytes", "Resident memory.", ResidentBytes());
  SetJobGauges(jobs, gauges);
  SetMemoryGauges("cpu", admission.reserved_bytes(), admission.budget_bytes(), gauges);
  for (const DeviceState& device : devices) {
    SetDeviceGauges(device, gauges);
    if (device.spec.device.is_cpu()) continue;
    SetMemoryGauges(device.spec.device.str(), device.reserved_bytes, device.spec.memory_bytes,
                    gauges);
  }
  return prometheus::TextSerializer().Serialize(registry_.Collect()) + gauges.Text();
}

}  // namespace beacon
