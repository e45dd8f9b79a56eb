#include "common/wire/status.h"

#include <absl/strings/match.h>
#include <absl/strings/str_format.h>
#include <unicode/utf8.h>

#include <algorithm>
#include <cstdint>

#include "common/status.h"

namespace beacon {
namespace {

// A status travels in HTTP headers, which peers limit to 8 KiB, at up to three bytes a byte.
constexpr size_t kMaxMessageBytes = 2000;

}  // namespace

grpc::Status ToGrpc(const absl::Status& status) {
  return {static_cast<grpc::StatusCode>(status.code()),
          Printable(std::string(status.message()), kMaxMessageBytes)};
}

absl::Status FromGrpc(const grpc::Status& status) {
  return {static_cast<absl::StatusCode>(status.error_code()),
          Printable(status.error_message(), kMaxMessageBytes)};
}

absl::Status AboutJob(const std::string& name, const absl::Status& status) {
  return absl::StartsWith(status.message(), name + ": ") ? status : About(name, status);
}

std::string Printable(const std::string& text, size_t max_bytes) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(text.data());
  const auto length = static_cast<int32_t>(std::min(text.size(), max_bytes + U8_MAX_LENGTH));
  std::string result;
  for (int32_t next = 0; next < length;) {
    const int32_t start = next;
    UChar32 character = 0;
    // NOLINTNEXTLINE(bugprone-inc-dec-in-conditions): inside ICU's macro.
    U8_NEXT(bytes, next, length, character);  // Negative if malformed.
    const bool escape = character < 0x20 || (character >= 0x7f && character < 0xa0);
    const std::string shown =
        escape ? absl::StrFormat("\\x%02x", bytes[next - 1]) : text.substr(start, next - start);
    if (result.size() + shown.size() > max_bytes) break;
    result += shown;
  }
  return result;
}

}  // namespace beacon
