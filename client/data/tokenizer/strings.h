#ifndef BEACON_CLIENT_DATA_TOKENIZER_STRINGS_H_
#define BEACON_CLIENT_DATA_TOKENIZER_STRINGS_H_

#include <absl/strings/escaping.h>
#include <absl/strings/str_cat.h>
#include <unicode/utf8.h>

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

namespace beacon::tokenizer {

// The code point at `at`, which moves past it. Ill-formed UTF-8 gives a negative value.
inline int32_t NextCodePoint(std::string_view text, size_t& at) {
  int32_t code = 0;
  // NOLINTNEXTLINE(bugprone-inc-dec-in-conditions): inside ICU's macro.
  U8_NEXT(text.data(), at, text.size(), code);
  return code;
}

// Where the code point that ends at `end` starts. `end` is positive.
inline size_t CodePointBefore(std::string_view text, size_t end) {
  size_t at = end - 1;
  while (at > 0 && U8_IS_TRAIL(text[at])) --at;
  return at;
}

inline std::string ReplaceAll(std::string_view text, std::string_view from, std::string_view to) {
  std::string result;
  result.reserve(text.size());
  for (size_t at = text.find(from); at != std::string_view::npos; at = text.find(from)) {
    result.append(text.substr(0, at)).append(to);
    text.remove_prefix(at + from.size());
  }
  result.append(text);
  return result;
}

// Text from a user's file as a message may show it: short, and with no control characters.
inline std::string Quoted(std::string_view text) {
  constexpr size_t kLongest = 80;
  const bool cut = text.size() > kLongest;
  const std::string shown(cut ? text.substr(0, CodePointBefore(text, kLongest)) : text);
  return absl::StrCat("\"", absl::Utf8SafeCEscape(shown), cut ? "...\"" : "\"");
}

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_STRINGS_H_
