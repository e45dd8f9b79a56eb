#ifndef BEACON_CLIENT_DATA_TEXT_FILE_H_
#define BEACON_CLIENT_DATA_TEXT_FILE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>

#include "client/data/input.h"

namespace beacon::data {

inline constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";

// Whether a file that starts so is no text in any encoding.
bool LooksBinary(std::string_view head);

// Text as UTF-8 without a byte-order mark, with "\n" for "\r\n" and "\r". UTF-16 and UTF-32 are
// read where a mark declares them. What is taken from it must still pass CheckUtf8.
absl::StatusOr<Input> DecodeText(Input bytes);

// A code page cannot be told for sure, and is refused. `text` starts on line `first_line`.
absl::Status CheckUtf8(std::string_view text, int64_t first_line);

// The whole of a small file, decoded and checked.
absl::StatusOr<std::string> ReadTextFile(const std::filesystem::path& path);

// Without the white space at either end.
std::string_view Trimmed(std::string_view text);

int64_t CountNewlines(std::string_view text);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_TEXT_FILE_H_
