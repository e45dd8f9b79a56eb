#include "client/export/gguf/tokens.h"

#include <absl/container/flat_hash_set.h>
#include <absl/strings/match.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "common/status.h"

namespace beacon::gguf {
namespace {

using tokenizer::Member;
using tokenizer::MemberOr;

// The added tokens that are ordinary text to transformers.
absl::flat_hash_set<std::string> PlainAddedTokens(const tokenizer::Files& files) {
  absl::flat_hash_set<std::string> plain;
  for (const nlohmann::json* list : {&Member(files.tokenizer, "added_tokens"),
                                     &Member(files.tokenizer_config, "added_tokens_decoder")}) {
    for (const nlohmann::json& token : *list) {
      const std::string text = token.at("content");
      if (MemberOr(token, "special", false)) {
        plain.erase(text);
      } else {
        plain.insert(text);
      }
    }
  }
  return plain;
}

// llama.cpp's parsers of answers expect the types that its own converter gives.
TokenType TypeOfAdded(std::string_view text, bool is_plain, bool is_sentence_piece) {
  constexpr auto kShownByGemma4 =
      std::to_array<std::string_view>({"<|channel>", "<channel|>", "<|tool_call>", "<tool_call|>",
                                       "<|tool_response>", "<tool_response|>", "<|\"|>"});
  if (std::ranges::find(kShownByGemma4, text) != kShownByGemma4.end()) return kUserDefined;
  const auto lies_between = [&](std::string_view start, std::string_view end) {
    return text.starts_with(start) && text.ends_with(end);
  };
  if (!is_plain || lies_between("<|", "|>") || lies_between("<｜", "｜>") ||
      lies_between("<unused", ">")) {
    return kControl;
  }
  // Gemma lists its runs of spaces. As user-defined tokens they would be shown as "▁▁".
  if (is_sentence_piece && text.find("▁") != std::string_view::npos) return kNormal;
  return kUserDefined;
}

}  // namespace

std::optional<uint32_t> Tokens::Find(const nlohmann::json& token) const {
  const nlohmann::json& text = token.is_object() ? Member(token, "content") : token;
  if (!text.is_string()) return std::nullopt;
  const auto found = std::ranges::find(texts, text.get_ref<const std::string&>());
  return found == texts.end() ? std::nullopt : std::optional<uint32_t>(found - texts.begin());
}

absl::StatusOr<Tokens> ListTokens(const tokenizer::Files& files, const tokenizer::Recipe& recipe,
                                  int64_t rows, bool is_sentence_piece) {
  Tokens tokens{std::vector<std::string>(rows), std::vector<int32_t>(rows, kUnused)};
  // llama.cpp cuts a token at a NUL, and aborts if two are then equal. Bytes can spell it instead.
  const auto put = [&](int64_t id, const std::string& text, TokenType type) {
    if (id >= rows || text.empty() || absl::StrContains(text, '\0')) return;
    tokens.texts[id] = text;
    tokens.types[id] = type;
  };
  const nlohmann::json& model = files.tokenizer.at("model");
  const nlohmann::json& vocabulary = model.at("vocab");
  absl::flat_hash_set<std::string> added;
  for (const tokenizer::AddedToken& token : recipe.added_tokens) added.insert(token.content);
  for (const auto& [text, value] : vocabulary.items()) {
    ASSIGN_OR_RETURN(const int32_t id, tokenizer::TokenId(value));
    if (id >= rows && !added.contains(text)) {
      return Invalid("its vocabulary has the id ", id, ", and the embeddings only ", rows, " rows");
    }
    const bool is_byte =
        is_sentence_piece && text.size() == 6 && text.starts_with("<0x") && text[5] == '>';
    put(id, text, is_byte ? kByte : kNormal);
  }

  const absl::flat_hash_set<std::string> plain = PlainAddedTokens(files);
  int64_t next_id = std::ssize(vocabulary);
  for (const tokenizer::AddedToken& token : recipe.added_tokens) {
    const std::string& text = token.content;
    const int64_t id = vocabulary.contains(text) ? vocabulary.at(text).get<int64_t>() : next_id++;
    if (id >= rows) tokens.left_out.push_back(text);
    put(id, text, TypeOfAdded(text, plain.contains(text), is_sentence_piece));
  }
  if (const auto unknown = tokens.Find(Member(model, "unk_token")); unknown && is_sentence_piece) {
    tokens.types[*unknown] = kUnknown;
  }
  for (int64_t id = 0; id < rows; ++id) {
    if (tokens.types[id] != kUnused) continue;
    std::string& text = tokens.texts[id];
    text = absl::StrCat("[PAD", id, "]");
    while (vocabulary.contains(text) || added.contains(text)) text += '_';
  }
  return tokens;
}

}  // namespace beacon::gguf
