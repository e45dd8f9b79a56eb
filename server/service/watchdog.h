#ifndef BEACON_SERVER_SERVICE_WATCHDOG_H_
#define BEACON_SERVER_SERVICE_WATCHDOG_H_

#include <absl/status/status.h>
#include <absl/time/time.h>
#include <grpcpp/server_context.h>

#include <chrono>
#include <list>
#include <stop_token>
#include <thread>

#include "common/mutex.h"

namespace beacon {

// Ends calls that have waited too long for their client: gRPC's blocking reads and writes have no
// timeout of their own. Thread-safe.
class Watchdog {
 public:
  explicit Watchdog(absl::Duration timeout);

  // While it lives, its call is ended with DEADLINE_EXCEEDED if the timeout passes without a Renew.
  class Watch {
   public:
    // `complaint` completes "the client ... for 60s".
    Watch(Watchdog& dog, grpc::ServerContext& context, const char* complaint);
    Watch(const Watch&) = delete;
    Watch& operator=(const Watch&) = delete;
    ~Watch();

    void Renew();
    // The error that the call was ended with, if it was.
    absl::Status status() const;

   private:
    friend class Watchdog;

    Watchdog& dog_;
    grpc::ServerContext& context_;
    const char* complaint_;
    // The Watchdog's mutex guards these two.
    std::chrono::steady_clock::time_point renewed_ = std::chrono::steady_clock::now();
    absl::Status status_;
  };

 private:
  void Patrol(const std::stop_token& stop);

  const absl::Duration timeout_;
  Mutex mutex_;
  std::list<Watch*> watches_ ABSL_GUARDED_BY(mutex_);
  std::jthread thread_;
};

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_WATCHDOG_H_
