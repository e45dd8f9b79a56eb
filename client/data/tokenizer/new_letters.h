#ifndef BEACON_CLIENT_DATA_TOKENIZER_NEW_LETTERS_H_
#define BEACON_CLIENT_DATA_TOKENIZER_NEW_LETTERS_H_

#include <string>
#include <string_view>

namespace beacon::tokenizer {

// The tokenizers library matches patterns by Unicode 16, and Oniguruma 6.9.8 knows Unicode 14. This
// swaps each letter, mark and number that is new since then for an old one of the same category
// and UTF-8 length, so that matches fall at the same offsets. The result is `text` itself, or lies
// in `storage`.
std::string_view DisguiseNewLetters(std::string_view text, std::string& storage);

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_NEW_LETTERS_H_
