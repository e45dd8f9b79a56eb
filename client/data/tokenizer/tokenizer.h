#ifndef BEACON_CLIENT_DATA_TOKENIZER_TOKENIZER_H_
#define BEACON_CLIENT_DATA_TOKENIZER_TOKENIZER_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "client/data/tokenizer/added_tokens.h"
#include "client/data/tokenizer/bpe.h"
#include "client/data/tokenizer/normalizer.h"
#include "client/data/tokenizer/pre_tokenizer.h"
#include "client/data/tokenizer/recipe.h"

namespace beacon::tokenizer {

// Gives the ids that transformers' AutoTokenizer gives. It caches words: one thread at a time.
class Tokenizer {
 public:
  // UNIMPLEMENTED names a part that we cannot run exactly; INVALID_ARGUMENT, a damaged one.
  static absl::StatusOr<Tokenizer> Parse(const Files& files);

  // Appends the ids of one document in valid UTF-8, with the special tokens that go around it.
  absl::Status Encode(std::string_view text, std::vector<int32_t>& ids);

  // The same without those special tokens, as for a chat that a template has laid out.
  absl::Status EncodeBare(std::string_view text, std::vector<int32_t>& ids);

  // What Encode puts before and after a document.
  const std::vector<int32_t>& prefix() const { return prefix_; }
  const std::vector<int32_t>& suffix() const { return suffix_; }

  const std::map<std::string, std::string>& named_tokens() const { return named_tokens_; }
  const std::vector<std::string>& warnings() const { return warnings_; }

 private:
  absl::Status Read(const Files& files);
  absl::Status ReadTemplate(const Json& processor);

  AddedTokens raw_tokens_;
  Normalizer normalizer_;
  AddedTokens normalized_tokens_;
  PreTokenizer pre_tokenizer_;
  Bpe bpe_;
  Bpe::Cache cache_;
  std::vector<int32_t> prefix_;
  std::vector<int32_t> suffix_;
  std::map<std::string, std::string> named_tokens_;
  std::vector<std::string> warnings_;
};

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_TOKENIZER_H_
