#include "client/data/tokenizer/new_letters.h"

#include <algorithm>
#include <array>
#include <cstdint>

#include "client/data/tokenizer/strings.h"

namespace beacon::tokenizer {
namespace {

// Three bytes each.
constexpr std::string_view kShortUpper = "\u1E00";
constexpr std::string_view kShortLower = "\u1E01";
constexpr std::string_view kShortMark = "\u0900";
// Four bytes each.
constexpr std::string_view kUpper = "\U00010400";
constexpr std::string_view kLower = "\U00010428";
constexpr std::string_view kModifier = "\U00016B40";
constexpr std::string_view kLetter = "\U00020000";
constexpr std::string_view kMark = "\U000101FD";
constexpr std::string_view kNumber = "\U000104A0";

struct Range {
  int32_t first;
  int32_t last;
  std::string_view stand_in;
};

// In order: all of the categories L, M and N in Unicode 16 that Unicode 14 leaves unassigned.
// clang-format off
constexpr auto kNew = std::to_array<Range>({
    {0x00897, 0x00897, kShortMark}, {0x00CF3, 0x00CF3, kShortMark}, {0x00ECE, 0x00ECE, kShortMark},
    {0x01C89, 0x01C89, kShortUpper}, {0x01C8A, 0x01C8A, kShortLower}, {0x0A7CB, 0x0A7CC, kShortUpper},
    {0x0A7CD, 0x0A7CD, kShortLower}, {0x0A7DA, 0x0A7DA, kShortUpper}, {0x0A7DB, 0x0A7DB, kShortLower},
    {0x0A7DC, 0x0A7DC, kShortUpper}, {0x105C0, 0x105F3, kLetter}, {0x10D40, 0x10D49, kNumber},
    {0x10D4A, 0x10D4D, kLetter}, {0x10D4E, 0x10D4E, kModifier}, {0x10D4F, 0x10D4F, kLetter},
    {0x10D50, 0x10D65, kUpper}, {0x10D69, 0x10D6D, kMark}, {0x10D6F, 0x10D6F, kModifier},
    {0x10D70, 0x10D85, kLower}, {0x10EC2, 0x10EC4, kLetter}, {0x10EFC, 0x10EFF, kMark},
    {0x1123F, 0x11240, kLetter}, {0x11241, 0x11241, kMark}, {0x11380, 0x11389, kLetter},
    {0x1138B, 0x1138B, kLetter}, {0x1138E, 0x1138E, kLetter}, {0x11390, 0x113B5, kLetter},
    {0x113B7, 0x113B7, kLetter}, {0x113B8, 0x113C0, kMark}, {0x113C2, 0x113C2, kMark},
    {0x113C5, 0x113C5, kMark}, {0x113C7, 0x113CA, kMark}, {0x113CC, 0x113D0, kMark},
    {0x113D1, 0x113D1, kLetter}, {0x113D2, 0x113D2, kMark}, {0x113D3, 0x113D3, kLetter},
    {0x113E1, 0x113E2, kMark}, {0x116D0, 0x116E3, kNumber}, {0x11BC0, 0x11BE0, kLetter},
    {0x11BF0, 0x11BF9, kNumber}, {0x11F00, 0x11F01, kMark}, {0x11F02, 0x11F02, kLetter},
    {0x11F03, 0x11F03, kMark}, {0x11F04, 0x11F10, kLetter}, {0x11F12, 0x11F33, kLetter},
    {0x11F34, 0x11F3A, kMark}, {0x11F3E, 0x11F42, kMark}, {0x11F50, 0x11F59, kNumber},
    {0x11F5A, 0x11F5A, kMark}, {0x1342F, 0x1342F, kLetter}, {0x13440, 0x13440, kMark},
    {0x13441, 0x13446, kLetter}, {0x13447, 0x13455, kMark}, {0x13460, 0x143FA, kLetter},
    {0x16100, 0x1611D, kLetter}, {0x1611E, 0x1612F, kMark}, {0x16130, 0x16139, kNumber},
    {0x16D40, 0x16D42, kModifier}, {0x16D43, 0x16D6A, kLetter}, {0x16D6B, 0x16D6C, kModifier},
    {0x16D70, 0x16D79, kNumber}, {0x18CFF, 0x18CFF, kLetter}, {0x1B132, 0x1B132, kLetter},
    {0x1B155, 0x1B155, kLetter}, {0x1CCF0, 0x1CCF9, kNumber}, {0x1D2C0, 0x1D2D3, kNumber},
    {0x1DF25, 0x1DF2A, kLower}, {0x1E030, 0x1E06D, kModifier}, {0x1E08F, 0x1E08F, kMark},
    {0x1E4D0, 0x1E4EA, kLetter}, {0x1E4EB, 0x1E4EB, kModifier}, {0x1E4EC, 0x1E4EF, kMark},
    {0x1E4F0, 0x1E4F9, kNumber}, {0x1E5D0, 0x1E5ED, kLetter}, {0x1E5EE, 0x1E5EF, kMark},
    {0x1E5F0, 0x1E5F0, kLetter}, {0x1E5F1, 0x1E5FA, kNumber}, {0x2B739, 0x2B739, kLetter},
    {0x2EBF0, 0x2EE5D, kLetter}, {0x31350, 0x323AF, kLetter},
});
// clang-format on

}  // namespace

std::string_view DisguiseNewLetters(std::string_view text, std::string& storage) {
  storage.clear();
  for (size_t at = 0; at < text.size();) {
    const size_t begin = at;
    const int32_t code = NextCodePoint(text, at);
    if (code < kNew.front().first) continue;
    const auto range = std::partition_point(kNew.begin(), kNew.end(),
                                            [code](const Range& each) { return each.last < code; });
    if (range == kNew.end() || code < range->first) continue;
    if (storage.empty()) storage = text;
    range->stand_in.copy(&storage[begin], at - begin);
  }
  return storage.empty() ? text : storage;
}

}  // namespace beacon::tokenizer
