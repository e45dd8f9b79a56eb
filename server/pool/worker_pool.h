#ifndef BEACON_SERVER_POOL_WORKER_POOL_H_
#define BEACON_SERVER_POOL_WORKER_POOL_H_

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <list>
#include <memory>
#include <stop_token>
#include <thread>
#include <vector>

#include "common/channels.h"
#include "common/mutex.h"
#include "server/pool/device.h"
#include "server/pool/schedule.h"
#include "server/pool/tick.h"
#include "server/solver/solver.h"

namespace beacon {

// Threads, each tied to one device, that share the tiles of all jobs fairly. Thread-safe.
class WorkerPool {
 public:
  // Takes the results of the channels from `first` on. An error ends the job.
  using Deliver = absl::FunctionRef<absl::Status(int64_t first, const ChannelResults& results)>;
  using DeviceLost = std::function<void(const absl::Status& why)>;

  // There is at least one device, and all are of one kind. `lost` is called from a worker.
  explicit WorkerPool(const std::vector<DeviceSpec>& devices, DeviceLost lost = nullptr);

  // FAILED_PRECONDITION if no device is large enough, and UNAVAILABLE if those that were have
  // failed.
  absl::StatusOr<TilePlan> Plan(const JobShape& shape) const;
  // The most host memory that the workers use for this job at once.
  int64_t HostBytes(const TilePlan& plan) const;

  // Delivers each channel of `ranges` once, on the caller's thread, as tiles finish. The ranges
  // ascend and do not overlap. Whatever the outcome, on return no worker holds any of the job.
  absl::Status Solve(std::shared_ptr<const PreparedJob> prepared, const TilePlan& plan,
                     const std::vector<ChannelRange>& ranges, Deliver deliver, Tick tick);

  std::vector<DeviceState> Devices() const;
  // An error while a tile is past its device's timeout. Its worker cannot be stopped, so that job
  // never ends: only a new process helps.
  absl::Status CheckNotHung() const;

 private:
  struct RunningTile {
    size_t device;
    std::chrono::steady_clock::time_point begun;
  };

  void Work(const std::stop_token& stop, size_t device) ABSL_LOCKS_EXCLUDED(mutex_);
  absl::StatusOr<ChannelResults> RunTile(Assignment& work) ABSL_LOCKS_EXCLUDED(mutex_);
  void CleanUpAfter(const absl::Status& error, size_t device) ABSL_LOCKS_EXCLUDED(mutex_);
  // True if this call took the device out.
  bool TakeOutIfBroken(size_t device) ABSL_LOCKS_EXCLUDED(mutex_);

  const std::vector<DeviceSpec> specs_;
  const DeviceLost lost_;

  mutable Mutex mutex_;
  std::condition_variable_any changed_;
  Schedule schedule_ ABSL_GUARDED_BY(mutex_);
  std::list<RunningTile> running_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::jthread> workers_;
};

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_WORKER_POOL_H_
