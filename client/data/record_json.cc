#include <absl/strings/ascii.h>

#include <string>
#include <vector>

#include "client/data/record.h"
#include "common/status.h"

namespace beacon::data {
namespace {

// Copying a record is recursive, and finding a key in it is linear.
constexpr size_t kMaxDepth = 100;
constexpr int64_t kMaxKeys = 10'000;

// 1 for the escape of a surrogate pair's first half, 2 for its second, and else 0.
int SurrogateHalf(std::string_view text) {
  if (text.size() < 6 || !text.starts_with("\\u") || absl::ascii_tolower(text[2]) != 'd') return 0;
  const char digit = absl::ascii_tolower(text[3]);
  return digit < '8' ? 0 : digit <= 'b' ? 1 : 2;
}

// Checks the limits, and puts standard JSON of no other meaning in the place of Python's extras.
absl::StatusOr<std::string> Standardize(std::string_view json) {
  std::string result;
  size_t copied = 0;
  const auto replace = [&](size_t at, size_t length, std::string_view text) {
    result.append(json.substr(copied, at - copied)).append(text);
    copied = at + length;
    return copied - 1;
  };
  std::vector<int64_t> keys = {0};  // For each open bracket.
  bool in_string = false;
  for (size_t at = 0; at < json.size(); ++at) {
    const char c = json[at];
    if (c == '"') {
      in_string = !in_string;
    } else if (c == '\\') {
      const int half = SurrogateHalf(json.substr(at));
      const bool is_pair = half == 1 && SurrogateHalf(json.substr(at + 6)) == 2;
      at = is_pair ? at + 11 : half != 0 ? replace(at, 6, "\\ufffd") : at + 1;
    } else if (in_string) {
      continue;
    } else if (c == '{' || c == '[') {
      keys.push_back(0);
      if (keys.size() > kMaxDepth) return Invalid("is nested over ", kMaxDepth, " levels deep");
    } else if ((c == '}' || c == ']') && keys.size() > 1) {
      keys.pop_back();
    } else if (c == ':' && ++keys.back() > kMaxKeys) {
      return Invalid("has an object with over ", kMaxKeys, " keys");
    } else if (c == 'N' || c == 'I' || c == '-') {
      for (const std::string_view word : {"NaN", "Infinity", "-Infinity"}) {
        if (json.substr(at).starts_with(word)) at = replace(at, word.size(), "null");
      }
    }
  }
  result.append(json.substr(copied));
  return result;
}

}  // namespace

absl::StatusOr<Record> ParseRecord(std::string_view json) {
  ASSIGN_OR_RETURN(const std::string standard, Standardize(json));
  Record record = Record::parse(standard, nullptr, false);
  if (record.is_discarded()) return Invalid("is not valid JSON");
  return record;
}

}  // namespace beacon::data
