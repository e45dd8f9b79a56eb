#ifndef BEACON_SERVER_SERVICE_BACKEND_H_
#define BEACON_SERVER_SERVICE_BACKEND_H_

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "server/pool/admission.h"
#include "server/pool/preparer.h"
#include "server/pool/worker_pool.h"
#include "server/service/job_table.h"
#include "server/service/log.h"
#include "server/service/metrics.h"
#include "server/service/watchdog.h"

namespace beacon {

struct BackendOptions {
  std::string devices = "auto";
  int threads = 0;                  // 0: AvailableCpus().
  int64_t memory_budget_bytes = 0;  // 0: DefaultMemoryBudget(MemoryLimitBytes()).
  int max_queued_jobs = 32;
  // How long a client may send nothing of its upload, or read nothing of its results.
  absl::Duration stall_timeout = absl::Seconds(60);
  absl::Duration progress_interval = absl::Seconds(5);
  LogFormat log = LogFormat::kNone;
  double gpu_memory_fraction = kDefaultGpuMemoryFraction;
};

// What is left of a memory limit after the program itself and a margin.
int64_t DefaultMemoryBudget(int64_t limit_bytes);

// All that a server's calls share. Every member is thread-safe.
struct Backend {
  // Fills in the options' defaults, and checks each GPU against the CPU. With "auto", the CPU
  // takes over if every GPU fails.
  static absl::StatusOr<std::unique_ptr<Backend>> Create(BackendOptions options);
  // The options have no zeros left to fill in.
  Backend(const BackendOptions& resolved, const std::vector<DeviceSpec>& devices);

  // False once every device has been taken out, or one has hung: only a restart can help.
  bool Alive() const;
  // Whether new jobs are taken.
  bool Ready() const { return Alive() && !admission.closed(); }
  std::string RenderMetrics() const;

  const BackendOptions options;
  Metrics metrics;
  JobTable jobs;
  Admission admission;
  Watchdog watchdog;
  // Factorising a wide layer takes minutes, and a small job must not wait for that.
  Preparer small_jobs;
  Preparer large_jobs;
  WorkerPool workers;
};

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_BACKEND_H_
