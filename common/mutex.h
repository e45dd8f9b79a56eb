#ifndef BEACON_COMMON_MUTEX_H_
#define BEACON_COMMON_MUTEX_H_

#include <absl/base/thread_annotations.h>

#include <mutex>

namespace beacon {

// A std::mutex that Clang's thread-safety analysis can follow; scripts/lint runs that analysis.
// absl::Mutex would not do: ThreadSanitizer cannot see inside the system's build of it.
class ABSL_LOCKABLE Mutex {
 private:
  friend class Lock;
  std::mutex mutex_;
};

// Holds a Mutex for its scope, except between `unlock` and `lock`. It waits on a
// std::condition_variable_any.
class ABSL_SCOPED_LOCKABLE Lock {
 public:
  explicit Lock(Mutex& mutex) ABSL_EXCLUSIVE_LOCK_FUNCTION(mutex) : lock_(mutex.mutex_) {}
  Lock(const Lock&) = delete;
  Lock& operator=(const Lock&) = delete;
  ~Lock() ABSL_UNLOCK_FUNCTION() = default;

  void lock() ABSL_EXCLUSIVE_LOCK_FUNCTION() { lock_.lock(); }
  void unlock() ABSL_UNLOCK_FUNCTION() { lock_.unlock(); }

 private:
  std::unique_lock<std::mutex> lock_;
};

}  // namespace beacon

#endif  // BEACON_COMMON_MUTEX_H_
