#include "client/data/tokenizer/bpe.h"

#include <absl/strings/str_format.h>

#include <algorithm>
#include <functional>
#include <queue>
#include <tuple>

#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {
namespace {

constexpr size_t kShortWordBytes = 48;
constexpr size_t kMaxCachedWords = 400'000;
constexpr int32_t kGone = -1;

absl::string_view Key(std::string_view text) { return {text.data(), text.size()}; }

}  // namespace

absl::StatusOr<Bpe> Bpe::Parse(const Json& model, const Json& options) {
  const auto type = MemberOr<std::string>(model, "type", "BPE");
  if (type != "BPE") return Unsupported("the tokenizer model", type);
  for (const char* affix : {"continuing_subword_prefix", "end_of_word_suffix"}) {
    if (!MemberOr<std::string>(options, affix, "").empty()) return Unsupported("BPE with", affix);
  }
  if (MemberOr(options, "dropout", 0.0) != 0) return Unsupported("BPE with", "dropout");

  Bpe bpe;
  for (const auto& [token, id] : model.at("vocab").get_ref<const Json::object_t&>()) {
    ASSIGN_OR_RETURN(bpe.vocabulary_[token], TokenId(id));
  }
  int32_t rank = 0;
  for (const Json& merge : model.at("merges").get_ref<const Json::array_t&>()) {
    RETURN_IF_ERROR(bpe.AddMerge(merge, rank++));
  }
  if (MemberOr(options, "byte_fallback", false)) {
    for (int byte = 0; byte < 256; ++byte) {
      bpe.byte_ids_[byte] = bpe.Find(absl::StrFormat("<0x%02X>", byte));
    }
  }
  if (const Json& unknown = Member(options, "unk_token"); !unknown.is_null()) {
    bpe.unknown_ = bpe.Find(unknown.get<std::string>());
  }
  bpe.fuse_unknown_ = MemberOr(options, "fuse_unk", false);
  bpe.ignore_merges_ = MemberOr(options, "ignore_merges", false);
  return bpe;
}

absl::Status Bpe::AddMerge(const Json& merge, int32_t rank) {
  std::string left;
  std::string right;
  if (merge.is_string()) {  // Older files write "left right".
    const auto& both = merge.get_ref<const std::string&>();
    const size_t space = both.find(' ');
    left = both.substr(0, space);
    if (space != std::string::npos) right = both.substr(space + 1);
  } else {
    merge.at(0).get_to(left);
    merge.at(1).get_to(right);
  }
  const std::optional<int32_t> left_id = Find(left);
  const std::optional<int32_t> right_id = Find(right);
  const std::optional<int32_t> id = Find(left + right);
  if (left.empty() || right.empty() || !left_id || !right_id || !id) {
    return Invalid("the merge of ", Quoted(left), " and ", Quoted(right),
                   " needs a token that the vocabulary lacks");
  }
  merges_[{*left_id, *right_id}] = {rank, *id};
  size_t last = CodePointBefore(left, left.size());
  size_t first = 0;
  seams_.emplace(NextCodePoint(left, last), NextCodePoint(right, first));
  return absl::OkStatus();
}

std::optional<int32_t> Bpe::Find(std::string_view token) const {
  const auto found = vocabulary_.find(Key(token));
  return found == vocabulary_.end() ? std::nullopt : std::optional(found->second);
}

void Bpe::Encode(std::string_view word, Cache& cache, std::vector<int32_t>& ids) const {
  if (const std::optional<int32_t> whole = ignore_merges_ ? Find(word) : std::nullopt) {
    ids.push_back(*whole);
    return;
  }
  // To a SentencePiece-style tokenizer a whole document is one word. No token can span two known
  // characters that no merge joins, so cutting there changes nothing, and the parts are short.
  size_t done = 0;
  if (word.size() > kShortWordBytes) {
    size_t before = 0;
    size_t at = 0;
    for (int32_t left = NextCodePoint(word, at); at < word.size();) {
      const size_t border = at;
      const int32_t right = NextCodePoint(word, at);
      if (!seams_.contains(Pair(left, right)) && Find(word.substr(before, border - before)) &&
          Find(word.substr(border, at - border))) {
        EncodePart(word.substr(done, border - done), cache, ids);
        done = border;
      }
      left = right;
      before = border;
    }
  }
  EncodePart(word.substr(done), cache, ids);
}

void Bpe::EncodePart(std::string_view part, Cache& cache, std::vector<int32_t>& ids) const {
  if (const auto known = cache.find(Key(part)); known != cache.end()) {
    for (const int32_t id : known->second) ids.push_back(id);
    return;
  }
  std::vector<int32_t> symbols = Spell(part);
  ApplyMerges(symbols);
  ids.insert(ids.end(), symbols.begin(), symbols.end());
  if (part.size() > kShortWordBytes) return;
  if (cache.size() == kMaxCachedWords) cache.clear();
  cache[Key(part)].assign(symbols.begin(), symbols.end());
}

// A character outside the vocabulary becomes its bytes, or else the unknown token, or else nothing.
// As in the tokenizers library, an unknown token is written only at the next known character.
std::vector<int32_t> Bpe::Spell(std::string_view part) const {
  const auto byte_id = [this](char byte) { return byte_ids_[static_cast<unsigned char>(byte)]; };
  std::vector<int32_t> symbols;
  bool owes_unknown = false;
  const auto settle = [&] {
    if (std::exchange(owes_unknown, false) && unknown_) symbols.push_back(*unknown_);
  };
  for (size_t at = 0; at < part.size();) {
    const size_t begin = at;
    NextCodePoint(part, at);
    const std::string_view character = part.substr(begin, at - begin);
    if (const std::optional<int32_t> id = Find(character)) {
      settle();
      symbols.push_back(*id);
    } else if (std::all_of(character.begin(), character.end(),
                           [&](char byte) { return byte_id(byte).has_value(); })) {
      for (const char byte : character) symbols.push_back(*byte_id(byte));
    } else {
      if (!fuse_unknown_) settle();
      owes_unknown = true;
    }
  }
  settle();
  return symbols;
}

void Bpe::ApplyMerges(std::vector<int32_t>& symbols) const {
  // The living symbols form a linked list. Stale candidates stay queued and are skipped in turn.
  const auto size = static_cast<int64_t>(symbols.size());
  std::vector<int64_t> previous(size);
  std::vector<int64_t> next(size);
  using Candidate = std::tuple<int32_t, int64_t, int32_t>;  // Rank, position and the merged id.
  std::priority_queue<Candidate, std::vector<Candidate>, std::greater<>> queue;
  const auto merge_at = [&](int64_t left) -> const Merge* {
    if (left < 0 || next[left] == size) return nullptr;
    const auto found = merges_.find(Pair(symbols[left], symbols[next[left]]));
    return found == merges_.end() ? nullptr : &found->second;
  };
  const auto offer = [&](int64_t left) {
    if (const Merge* merge = merge_at(left)) queue.emplace(merge->rank, left, merge->id);
  };
  for (int64_t i = 0; i < size; ++i) {
    previous[i] = i - 1;
    next[i] = i + 1;
    offer(i);
  }
  while (!queue.empty()) {
    const auto [rank, left, id] = queue.top();
    queue.pop();
    if (const Merge* merge = merge_at(left); merge == nullptr || merge->id != id) continue;
    symbols[left] = id;
    symbols[next[left]] = kGone;
    next[left] = next[next[left]];
    if (next[left] < size) previous[next[left]] = left;
    offer(previous[left]);
    offer(left);
  }
  std::erase(symbols, kGone);
}

}  // namespace beacon::tokenizer
