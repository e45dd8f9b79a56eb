#ifndef BEACON_COMMON_STATUS_H_
#define BEACON_COMMON_STATUS_H_

#include <absl/status/status.h>
#include <absl/status/statusor.h>
#include <absl/strings/str_cat.h>

#include <exception>
#include <string>
#include <utility>

namespace beacon {

// An INVALID_ARGUMENT whose message is the parts joined.
template <typename... Parts>
absl::Status Invalid(const Parts&... parts) {
  return absl::InvalidArgumentError(absl::StrCat(parts...));
}

// The same status with "subject: " before its message; OK stays OK.
absl::Status About(const std::string& subject, const absl::Status& status);

// RESOURCE_EXHAUSTED for a failed allocation on any device, a system error's own code, and
// INTERNAL for the rest. LibTorch's backtrace is left out.
absl::Status StatusFromException(const std::exception& error);

// Runs `body`, which returns a Status or StatusOr, and turns what it throws into a status.
template <typename Body>
auto CatchExceptions(Body&& body) -> decltype(body()) {
  try {
    return std::forward<Body>(body)();
  } catch (const std::exception& error) {
    return StatusFromException(error);
  }
}

}  // namespace beacon

#define BEACON_CONCAT_TOKENS(a, b) a##b
#define BEACON_CONCAT(a, b) BEACON_CONCAT_TOKENS(a, b)

#define RETURN_IF_ERROR(expression)                                       \
  do {                                                                    \
    if (absl::Status beacon_status = (expression); !beacon_status.ok()) { \
      return beacon_status;                                               \
    }                                                                     \
  } while (false)

// NOLINTBEGIN(bugprone-macro-parentheses): `target` may be a declaration.
#define ASSIGN_OR_RETURN(target, expression)            \
  auto BEACON_CONCAT(result_, __LINE__) = (expression); \
  if (!BEACON_CONCAT(result_, __LINE__).ok()) {         \
    return BEACON_CONCAT(result_, __LINE__).status();   \
  }                                                     \
  target = *std::move(BEACON_CONCAT(result_, __LINE__))
// NOLINTEND(bugprone-macro-parentheses)

#endif  // BEACON_COMMON_STATUS_H_
