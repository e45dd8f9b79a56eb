#include "server/service/watchdog.h"

#include <absl/strings/str_cat.h>
#include <grpc/grpc.h>

#include <condition_variable>
#include <string>

namespace beacon {

Watchdog::Watchdog(absl::Duration timeout)
    : timeout_(timeout), thread_([this](const std::stop_token& stop) { Patrol(stop); }) {}

void Watchdog::Patrol(const std::stop_token& stop) {
  const std::chrono::nanoseconds timeout = absl::ToChronoNanoseconds(timeout_);
  std::condition_variable_any stopped;
  Lock lock(mutex_);
  while (!stopped.wait_for(lock, stop, timeout / 10, [&] { return stop.stop_requested(); })) {
    const auto now = std::chrono::steady_clock::now();
    for (Watch* watch : watches_) {
      if (!watch->status_.ok() || now - watch->renewed_ < timeout) continue;
      const std::string message =
          absl::StrCat("the client ", watch->complaint_, " for ", absl::FormatDuration(timeout_));
      watch->status_ = absl::DeadlineExceededError(message);
      // TryCancel would tell the client only CANCELLED.
      grpc_call_cancel_with_status(watch->context_.c_call(), GRPC_STATUS_DEADLINE_EXCEEDED,
                                   message.c_str(), nullptr);
    }
  }
}

Watchdog::Watch::Watch(Watchdog& dog, grpc::ServerContext& context, const char* complaint)
    : dog_(dog), context_(context), complaint_(complaint) {
  const Lock lock(dog_.mutex_);
  dog_.watches_.push_back(this);
}

Watchdog::Watch::~Watch() {
  const Lock lock(dog_.mutex_);
  dog_.watches_.remove(this);
}

void Watchdog::Watch::Renew() {
  const Lock lock(dog_.mutex_);
  renewed_ = std::chrono::steady_clock::now();
}

absl::Status Watchdog::Watch::status() const {
  const Lock lock(dog_.mutex_);
  return status_;
}

}  // namespace beacon
