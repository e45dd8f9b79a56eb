#include "common/status.h"

#include <absl/strings/match.h>
#include <c10/util/Exception.h>

#include <new>
#include <system_error>

namespace beacon {
namespace {

// Only a GPU's caching allocator has an error type for this. The CPU's allocator, the CUDA runtime
// and driver, and cuBLAS and cuSOLVER tell it in their words alone.
bool SaysOutOfMemory(const std::string& message) {
  return absl::StrContains(message, "can't allocate memory") ||
         absl::StrContains(message, "CUDA error: out of memory") ||
         absl::StrContains(message, "CUDA driver error: out of memory") ||
         absl::StrContains(message, "_STATUS_ALLOC_FAILED");
}

}  // namespace

absl::Status About(const std::string& subject, const absl::Status& status) {
  if (status.ok() || subject.empty()) return status;
  absl::Status named(status.code(), absl::StrCat(subject, ": ", status.message()));
  status.ForEachPayload(
      [&](absl::string_view type, const absl::Cord& payload) { named.SetPayload(type, payload); });
  return named;
}

absl::Status StatusFromException(const std::exception& error) {
  if (const auto* system = dynamic_cast<const std::system_error*>(&error)) {
    return {absl::ErrnoToStatusCode(system->code().value()), error.what()};
  }
  const auto* torch = dynamic_cast<const c10::Error*>(&error);
  const std::string message = torch != nullptr ? torch->what_without_backtrace() : error.what();
  if (dynamic_cast<const std::bad_alloc*>(&error) != nullptr ||
      dynamic_cast<const c10::OutOfMemoryError*>(&error) != nullptr || SaysOutOfMemory(message)) {
    return absl::ResourceExhaustedError(absl::StrCat("out of memory: ", message));
  }
  return absl::InternalError(message);
}

}  // namespace beacon
