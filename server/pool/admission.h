#ifndef BEACON_SERVER_POOL_ADMISSION_H_
#define BEACON_SERVER_POOL_ADMISSION_H_

#include <absl/status/statusor.h>

#include <condition_variable>
#include <cstdint>
#include <list>
#include <memory>

#include "common/mutex.h"
#include "server/pool/tick.h"

namespace beacon {

// Shares a memory budget between jobs. Thread-safe.
//
// Jobs are admitted in order of arrival, except that one that fits may pass those that do not. Each
// waiting job lets at most its own size go past, so a small job seldom waits and a large one never
// starves.
class Admission {
 public:
  struct Release {
    int64_t bytes = 0;
    void operator()(Admission* admission) const;
  };
  // Holds its bytes until it is destroyed, which must be before the Admission is.
  using Reservation = std::unique_ptr<Admission, Release>;

  Admission(int64_t budget_bytes, int max_queued)
      : budget_bytes_(budget_bytes), max_queued_(max_queued) {}

  // Waits for the bytes. FAILED_PRECONDITION: they exceed the whole budget. RESOURCE_EXHAUSTED: the
  // queue is full. UNAVAILABLE: closed.
  absl::StatusOr<Reservation> Reserve(int64_t bytes, Tick tick);

  // Turns away those who wait, and all who come later.
  void Close();

  bool closed() const;
  int64_t reserved_bytes() const;
  int64_t budget_bytes() const { return budget_bytes_; }
  int max_queued() const { return max_queued_; }

 private:
  struct Waiter {
    int64_t bytes;
    int64_t passed_by_bytes = 0;
    bool admitted = false;
  };

  void AdmitWhatFits() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const int64_t budget_bytes_;
  const int max_queued_;

  mutable Mutex mutex_;
  std::condition_variable_any changed_;
  std::list<Waiter*> queue_ ABSL_GUARDED_BY(mutex_);
  int64_t reserved_bytes_ ABSL_GUARDED_BY(mutex_) = 0;
  bool closed_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_ADMISSION_H_
