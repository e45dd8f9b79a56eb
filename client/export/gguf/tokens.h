#ifndef BEACON_CLIENT_EXPORT_GGUF_TOKENS_H_
#define BEACON_CLIENT_EXPORT_GGUF_TOKENS_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "client/data/tokenizer/recipe.h"

namespace beacon::gguf {

// llama.cpp finds control and user-defined tokens in a text before it merges, and shows only the
// user-defined ones in an answer.
enum TokenType : int32_t { kNormal = 1, kUnknown, kControl, kUserDefined, kUnused, kByte };

// By id, one for each row of the embeddings.
struct Tokens {
  std::vector<std::string> texts;
  std::vector<int32_t> types;
  std::vector<std::string> left_out;  // The tokenizer's tokens that have no row.

  // `token` is a text, or an object that has it as `content`.
  std::optional<uint32_t> Find(const nlohmann::json& token) const;
};

// With the ids that transformers gives.
absl::StatusOr<Tokens> ListTokens(const tokenizer::Files& files, const tokenizer::Recipe& recipe,
                                  int64_t rows, bool is_sentence_piece);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_TOKENS_H_
