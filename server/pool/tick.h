#ifndef BEACON_SERVER_POOL_TICK_H_
#define BEACON_SERVER_POOL_TICK_H_

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include <chrono>
#include <condition_variable>

#include "common/mutex.h"

namespace beacon {

// Every call of the pool that waits calls its tick now and then, on the caller's thread and with no
// lock held. That is where a job reports progress; an error from it ends the wait.
using Tick = absl::FunctionRef<absl::Status()>;

inline constexpr std::chrono::milliseconds kTickInterval(50);

// Waits until `ready`, or until the tick fails. `lock` is held on return either way.
inline absl::Status WaitTicking(std::condition_variable_any& changed, Lock& lock, Tick tick,
                                absl::FunctionRef<bool()> ready) ABSL_NO_THREAD_SAFETY_ANALYSIS {
  while (!changed.wait_for(lock, kTickInterval, ready)) {
    lock.unlock();
    absl::Status status = tick();
    lock.lock();
    if (!status.ok()) return status;
  }
  return absl::OkStatus();
}

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_TICK_H_
