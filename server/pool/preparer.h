#ifndef BEACON_SERVER_POOL_PREPARER_H_
#define BEACON_SERVER_POOL_PREPARER_H_

#include <absl/status/statusor.h>

#include <condition_variable>
#include <list>
#include <memory>
#include <optional>
#include <stop_token>
#include <thread>

#include "common/mutex.h"
#include "server/pool/tick.h"
#include "server/solver/solver.h"

namespace beacon {

// Runs Prepare for one job at a time, on a lasting thread whose LibTorch operations use `threads`
// threads. That count never varies with the load, since a factorisation's last bits depend on it.
// Thread-safe.
class Preparer {
 public:
  // With a `gpu`, the factorisations run there.
  explicit Preparer(int threads, std::optional<c10::Device> gpu = {});

  // Even after a failed tick it returns only once the job's memory is free.
  absl::StatusOr<std::shared_ptr<const PreparedJob>> Run(LayerJob job, Tick tick);

 private:
  struct Task;

  void Serve(const std::stop_token& stop, int threads, std::optional<c10::Device> gpu);

  Mutex mutex_;
  std::condition_variable_any queued_;
  std::condition_variable_any finished_;
  std::list<Task*> queue_ ABSL_GUARDED_BY(mutex_);
  std::jthread thread_;
};

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_PREPARER_H_
