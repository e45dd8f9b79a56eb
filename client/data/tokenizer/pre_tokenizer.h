#ifndef BEACON_CLIENT_DATA_TOKENIZER_PRE_TOKENIZER_H_
#define BEACON_CLIENT_DATA_TOKENIZER_PRE_TOKENIZER_H_

#include <absl/status/statusor.h>

#include <cstddef>
#include <functional>
#include <string_view>
#include <vector>

#include "client/data/tokenizer/spec.h"

namespace beacon::tokenizer {

// A stretch of text that is never empty, and lives only during the call that receives it.
struct Piece {
  std::string_view text;
  bool starts_document = false;

  Piece Part(size_t begin, size_t end) const {
    return {text.substr(begin, end - begin), starts_document && begin == 0};
  }
};
using PieceSink = std::function<absl::Status(const Piece&)>;

// Cuts text into the words that merges stay within: ByteLevel, Split, Metaspace, Digits and
// Punctuation.
class PreTokenizer {
 public:
  using Step = std::function<absl::Status(const Piece&, const PieceSink&)>;

  static absl::StatusOr<PreTokenizer> Parse(const Json& spec);

  // A sink that passes its pieces' words to `words`, one by one. It refers to this object.
  PieceSink Into(PieceSink words) const;

 private:
  std::vector<Step> steps_;
};

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_PRE_TOKENIZER_H_
