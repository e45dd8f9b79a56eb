#include "server/pool/admission.h"

#include <absl/strings/str_cat.h>

#include <algorithm>

#include "common/runtime.h"

namespace beacon {
namespace {

absl::Status Draining() { return absl::UnavailableError("the server is draining; try another"); }

}  // namespace

void Admission::Release::operator()(Admission* admission) const {
  const Lock lock(admission->mutex_);
  admission->reserved_bytes_ -= bytes;
  admission->AdmitWhatFits();
}

absl::StatusOr<Admission::Reservation> Admission::Reserve(int64_t bytes, Tick tick) {
  if (bytes > budget_bytes_) {
    return absl::FailedPreconditionError(
        absl::StrCat("the job needs ", FormatBytes(bytes), " of memory but the server's budget is ",
                     FormatBytes(budget_bytes_), "; give it more memory or raise --memory-budget"));
  }
  Lock lock(mutex_);
  if (closed_) return Draining();
  Waiter waiter{bytes};
  queue_.push_back(&waiter);
  AdmitWhatFits();

  absl::Status status;
  if (!waiter.admitted && std::ssize(queue_) > max_queued_) {
    status = absl::ResourceExhaustedError(
        absl::StrCat("the server is busy, with ", max_queued_, " jobs queued; try again later"));
  } else {
    const auto decided = [&]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
      return waiter.admitted || closed_;
    };
    status = WaitTicking(changed_, lock, tick, decided);
  }
  if (status.ok() && waiter.admitted) return Reservation(this, Release{bytes});

  if (waiter.admitted) reserved_bytes_ -= bytes;
  queue_.remove(&waiter);
  AdmitWhatFits();
  return status.ok() ? Draining() : status;
}

void Admission::AdmitWhatFits() {
  for (auto next = queue_.begin(); next != queue_.end() && !closed_;) {
    Waiter& waiter = **next;
    const auto lets_pass = [&](const Waiter* earlier) {
      return earlier->passed_by_bytes + waiter.bytes <= earlier->bytes;
    };
    if (waiter.bytes > budget_bytes_ - reserved_bytes_ ||
        !std::all_of(queue_.begin(), next, lets_pass)) {
      ++next;
      continue;
    }
    std::for_each(queue_.begin(), next,
                  [&](Waiter* earlier) { earlier->passed_by_bytes += waiter.bytes; });
    reserved_bytes_ += waiter.bytes;
    waiter.admitted = true;
    next = queue_.erase(next);
    changed_.notify_all();
  }
}

void Admission::Close() {
  const Lock lock(mutex_);
  closed_ = true;
  changed_.notify_all();
}

bool Admission::closed() const {
  const Lock lock(mutex_);
  return closed_;
}

int64_t Admission::reserved_bytes() const {
  const Lock lock(mutex_);
  return reserved_bytes_;
}

}  // namespace beacon
