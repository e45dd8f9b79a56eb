#ifndef BEACON_CLIENT_DATA_TEXT_FILE_H_
#define BEACON_CLIENT_DATA_TEXT_FILE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>

namespace beacon::data {

inline constexpr int64_t kMaxTextBytes = int64_t{1} << 30;
inline constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";

// Whether a file that starts so is no text in any encoding.
bool LooksBinary(std::string_view head);

// A text file as UTF-8 without a byte-order mark, with "\n" for "\r\n" and "\r". UTF-16 and UTF-32
// are read where a mark declares them. A code page cannot be told for sure, and is refused.
absl::StatusOr<std::string> ReadTextFile(const std::filesystem::path& path);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_TEXT_FILE_H_
