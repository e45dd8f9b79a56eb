#include "client/data/tokenizer/added_tokens.h"

#include <unicode/uchar.h>

#include <algorithm>

#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {
namespace {

bool IsSpaceAt(std::string_view text, size_t at) {
  return u_isUWhiteSpace(NextCodePoint(text, at));
}

// Unicode's \w.
bool IsWordAt(std::string_view text, size_t at) {
  const int32_t code = NextCodePoint(text, at);
  return u_isUAlphabetic(code) || u_hasBinaryProperty(code, UCHAR_JOIN_CONTROL) ||
         (U_GET_GC_MASK(code) & (U_GC_M_MASK | U_GC_ND_MASK | U_GC_PC_MASK)) != 0;
}

bool TouchesWord(std::string_view text, size_t begin, size_t end) {
  return (begin > 0 && IsWordAt(text, CodePointBefore(text, begin))) ||
         (end < text.size() && IsWordAt(text, end));
}

}  // namespace

void AddedTokens::Add(AddedToken token) {
  if (token.content.empty()) return;
  first_bytes_.set(static_cast<unsigned char>(token.content.front()));
  size_t node = 0;
  for (const char byte : token.content) {
    node = children_.try_emplace({node, byte}, children_.size() + 1).first->second;
  }
  tokens_.try_emplace(node, std::move(token));
}

const AddedToken* AddedTokens::LongestPrefix(std::string_view text) const {
  const AddedToken* longest = nullptr;
  size_t node = 0;
  for (const char byte : text) {
    const auto child = children_.find(std::pair(node, byte));
    if (child == children_.end()) break;
    node = child->second;
    if (const auto token = tokens_.find(node); token != tokens_.end()) longest = &token->second;
  }
  return longest;
}

absl::Status AddedTokens::Extract(const Piece& piece, std::vector<int32_t>& ids,
                                  const PieceSink& rest) const {
  const std::string_view text = piece.text;
  size_t done = 0;
  for (size_t at = 0; at < text.size();) {
    const AddedToken* token = first_bytes_[static_cast<unsigned char>(text[at])]
                                  ? LongestPrefix(text.substr(at))
                                  : nullptr;
    if (token == nullptr) {
      ++at;
      continue;
    }
    size_t begin = at;
    at += token->content.size();
    if (token->single_word && TouchesWord(text, begin, at)) continue;
    while (token->lstrip && begin > done && IsSpaceAt(text, CodePointBefore(text, begin))) {
      begin = CodePointBefore(text, begin);
    }
    if (done < begin) RETURN_IF_ERROR(rest(piece.Part(done, begin)));
    ids.push_back(token->id);
    done = token->rstrip ? std::max(done, at) : at;
    while (token->rstrip && done < text.size() && IsSpaceAt(text, done)) NextCodePoint(text, done);
  }
  return done < text.size() ? rest(piece.Part(done, text.size())) : absl::OkStatus();
}

}  // namespace beacon::tokenizer
