#include "client/data/corpus.h"

#include <algorithm>
#include <span>

#include "client/data/text_file.h"
#include "common/status.h"

namespace beacon::data {
namespace {

using Kind = Document::Kind;

bool StartsWith(std::span<const int32_t> ids, const std::vector<int32_t>& opening) {
  return ids.size() >= opening.size() && std::ranges::equal(ids.first(opening.size()), opening);
}

absl::Status CheckIds(std::span<const int32_t> ids, int64_t vocabulary_size) {
  const auto largest = std::ranges::max_element(ids);
  if (vocabulary_size == 0 || largest == ids.end() || *largest < vocabulary_size) {
    return absl::OkStatus();
  }
  return Invalid("token id ", *largest, " is outside the model's vocabulary of ", vocabulary_size,
                 "; use the tokenizer that belongs to this model");
}

// Rows of ids that each begin with BOS are tokenized documents, and are cut as their texts would
// be. Any other ids are the user's own layout.
bool IdsAreDocuments(const Source& source, const std::vector<int32_t>& opening) {
  int64_t rows = 0;
  for (const Document& document : source.documents) {
    if (document.kind != Kind::kIds) continue;
    if (!StartsWith(document.ids, opening)) return false;
    ++rows;
  }
  return rows > 1;
}

}  // namespace

void Corpus::AppendWindow(int64_t index, int64_t tokens, std::vector<int32_t>& windows) const {
  int64_t start = index * tokens;
  const int64_t size = std::ssize(opening);
  const auto range =
      std::ranges::upper_bound(as_given, start, {}, [](auto& r) { return r.second; });
  const bool is_given = range != as_given.end() && range->first <= start;
  const bool opens =
      !is_given && size < tokens && !StartsWith(std::span(ids).subspan(start), opening);
  // A document that begins just behind the opening would double it, so the window moves.
  for (int64_t shift = 1; opens && shift <= size; ++shift) {
    if (!StartsWith(std::span(ids).subspan(start + shift), opening)) continue;
    const bool has_room = start + shift + tokens <= std::ssize(ids);
    start = has_room ? start + shift : std::max<int64_t>(start - size, 0);
    break;
  }
  windows.insert(windows.end(), ids.begin() + start, ids.begin() + start + tokens);
  if (opens) std::ranges::copy(opening, windows.end() - tokens);
}

absl::StatusOr<Corpus> Tokenize(const Source& source, absl::StatusOr<Encoder>& encoder,
                                const TextOptions& options, const std::stop_token& stop) {
  Corpus corpus;
  if (encoder.ok() && options.revision > 1) corpus.opening = encoder->opening();
  const bool as_given = !IdsAreDocuments(source, corpus.opening);
  int64_t texts = 0;
  int64_t chats = 0;
  int64_t refused = 0;
  absl::Status first_refusal;
  for (const Document& document : source.documents) {
    if (stop.stop_requested()) return absl::CancelledError("stopped on request");
    const int64_t start = std::ssize(corpus.ids);
    absl::Status status;
    if (document.kind == Kind::kIds) {
      corpus.ids.insert(corpus.ids.end(), document.ids.begin(), document.ids.end());
      if (as_given) corpus.as_given.emplace_back(start, corpus.ids.size());
    } else if (Trimmed(document.text).empty()) {
      continue;
    } else if (!encoder.ok()) {
      return encoder.status();
    } else if (document.kind == Kind::kChat) {
      ++chats;
      status = encoder->AddChat(document.text, corpus.ids);
      if (absl::IsInvalidArgument(status)) {
        ++refused;
        first_refusal.Update(About(source.Name(document.place), status));
        corpus.ids.resize(start);
        continue;
      }
    } else {
      ++texts;
      status = options.revision > 1 ? encoder->AddText(document.text, corpus.ids)
                                    : encoder->tokenizer().Encode(document.text, corpus.ids);
    }
    status.Update(CheckIds(std::span(corpus.ids).subspan(start), options.vocabulary_size));
    if (!status.ok()) return About(source.Name(document.place), status);
  }

  if (2 * refused > chats) {
    return Invalid(first_refusal.message(), "; it refuses ", refused, " of ", chats,
                   R"( chats, so mend them, or lay them out yourself and give them as "text")");
  }
  if (texts + chats > 0) corpus.warnings = encoder->tokenizer().warnings();
  if (refused > 0) {
    corpus.warnings.push_back(absl::StrCat(refused, " of ", chats, " chats are skipped, such as ",
                                           first_refusal.message()));
  }
  if (chats > 0 && !encoder->has_template()) {
    corpus.warnings.emplace_back(
        "the model has no chat template, so each chat is read as a text, a paragraph for each "
        "turn");
  }
  return corpus;
}

}  // namespace beacon::data
