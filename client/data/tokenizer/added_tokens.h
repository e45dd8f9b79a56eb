#ifndef BEACON_CLIENT_DATA_TOKENIZER_ADDED_TOKENS_H_
#define BEACON_CLIENT_DATA_TOKENIZER_ADDED_TOKENS_H_

#include <absl/container/flat_hash_map.h>
#include <absl/status/status.h>

#include <bitset>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "client/data/tokenizer/pre_tokenizer.h"

namespace beacon::tokenizer {

// A token that is found in the text as it stands, ahead of any splitting or merging.
struct AddedToken {
  std::string content;
  bool single_word = false;  // Not found where it touches a letter or digit.
  bool lstrip = false;       // Takes the white space before it.
  bool rstrip = false;       // Takes the white space after it.
  bool normalized = false;   // Looked for after normalization, and not before.
  int32_t id = 0;
};

class AddedTokens {
 public:
  void Add(AddedToken token);

  // Walks `piece` in order: the leftmost, longest tokens go to `ids`, and what lies between them to
  // `rest`.
  absl::Status Extract(const Piece& piece, std::vector<int32_t>& ids, const PieceSink& rest) const;

 private:
  const AddedToken* LongestPrefix(std::string_view text) const;

  // A trie over bytes, whose root is node 0.
  absl::flat_hash_map<std::pair<size_t, char>, size_t> children_;
  absl::flat_hash_map<size_t, AddedToken> tokens_;
  std::bitset<256> first_bytes_;
};

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_ADDED_TOKENS_H_
