#include "client/data/tokenizer/normalizer.h"

#include <unicode/bytestream.h>
#include <unicode/normalizer2.h>
#include <unicode/uniset.h>

#include <algorithm>
#include <new>

#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {
namespace {

// How much longer all steps together may make a text. " " to "▁" takes 3, and NFC at most 3.
constexpr size_t kMaxGrowth = 16;

void Check(UErrorCode error) {
  // With ICU's data linked in, only an allocation can fail.
  if (U_FAILURE(error)) throw std::bad_alloc();
}

// The tokenizers library normalizes by Unicode 9's tables, and so leaves later characters alone.
const icu::Normalizer2& Unicode9Nfc() {
  static const icu::Normalizer2* const nfc = [] {
    UErrorCode error = U_ZERO_ERROR;
    static icu::UnicodeSet known(icu::UnicodeString(u"[:age=9.0:]"), error);
    const icu::Normalizer2* current = icu::Normalizer2::getNFCInstance(error);
    Check(error);
    known.freeze();
    static const icu::FilteredNormalizer2 filtered(*current, known);
    return &filtered;
  }();
  return *nfc;
}

std::string Compose(std::string_view text) {
  constexpr size_t kChunkBytes = size_t{1} << 24;  // ICU's lengths have 32 bits.
  std::string result;
  result.reserve(text.size());
  icu::StringByteSink<std::string> sink(&result);
  while (!text.empty()) {
    // Nothing combines across the start of a line.
    const size_t size = std::min(text.find('\n', kChunkBytes), text.size());
    UErrorCode error = U_ZERO_ERROR;
    Unicode9Nfc().normalizeUTF8(0, icu::StringPiece(text.substr(0, size)), sink, nullptr, error);
    Check(error);
    text.remove_prefix(size);
  }
  return result;
}

}  // namespace

absl::StatusOr<Normalizer> Normalizer::Parse(const Json& spec) {
  ASSIGN_OR_RETURN(const std::vector<const Json*> steps, Steps(spec, "normalizers"));
  Normalizer normalizer;
  size_t growth = 1;
  for (const Json* step : steps) {
    const auto type = step->at("type").get<std::string>();
    if (type == "NFC") {
      normalizer.steps_.emplace_back(Compose);
    } else if (type == "Prepend") {
      const auto prefix = step->at("prepend").get<std::string>();
      growth += prefix.size();
      normalizer.steps_.emplace_back([prefix](std::string_view text) {
        return text.empty() ? std::string() : std::string(prefix).append(text);
      });
    } else if (type == "Replace") {
      const auto from = MemberOr<std::string>(step->at("pattern"), "String", "");
      const auto to = step->at("content").get<std::string>();
      if (from.empty()) return Unsupported("without a fixed string, the normalizer", type);
      growth *= std::max<size_t>(1, (to.size() + from.size() - 1) / from.size());
      normalizer.steps_.emplace_back(
          [from, to](std::string_view text) { return ReplaceAll(text, from, to); });
    } else {
      return Unsupported("the normalizer", type);
    }
    if (growth > kMaxGrowth) {
      return Invalid("the normalizers can make text more than ", kMaxGrowth, " times as long");
    }
  }
  return normalizer;
}

std::string_view Normalizer::Apply(std::string_view text, std::string& storage) const {
  for (const auto& step : steps_) {
    storage = step(text);
    text = storage;
  }
  return text;
}

}  // namespace beacon::tokenizer
