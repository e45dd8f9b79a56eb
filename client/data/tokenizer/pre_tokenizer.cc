#include "client/data/tokenizer/pre_tokenizer.h"

#include <absl/strings/str_format.h>
#include <unicode/uniset.h>

#include <array>
#include <set>
#include <string>
#include <utility>

#include "client/data/tokenizer/pattern.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {
namespace {

using Step = PreTokenizer::Step;

constexpr char kGpt2Words[] =
    R"('s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+)";

// What becomes of a pattern's matches.
enum class Matches { kIsolated, kContiguous, kEndPiece, kStartPiece, kDropped, kOnlyKept };

Step Split(const Pattern& pattern, Matches matches) {
  return [pattern, matches](const Piece& piece, const PieceSink& next) {
    size_t done = 0;
    const auto cut = [&](size_t end, bool keep) {
      const size_t begin = std::exchange(done, end);
      return keep && begin < end ? next(piece.Part(begin, end)) : absl::OkStatus();
    };
    const bool keep_gaps = matches != Matches::kOnlyKept;
    size_t run_end = 0;  // Of contiguous matches, which are cut only once a gap follows.
    RETURN_IF_ERROR(pattern.ForEachMatch(piece.text, [&](size_t begin, size_t end) {
      if (matches == Matches::kContiguous) {
        const size_t before = std::exchange(run_end, end);
        if (before == begin) return absl::OkStatus();
        RETURN_IF_ERROR(cut(before, true));
        return cut(begin, true);
      }
      if (matches != Matches::kEndPiece) RETURN_IF_ERROR(cut(begin, keep_gaps));
      if (matches == Matches::kStartPiece) return absl::OkStatus();
      return cut(end, matches != Matches::kDropped);
    }));
    if (run_end > 0) RETURN_IF_ERROR(cut(run_end, true));
    return cut(piece.text.size(), keep_gaps);
  };
}

Step EnsurePrefix(const std::string& prefix, bool only_at_start) {
  return [prefix, only_at_start](const Piece& piece, const PieceSink& next) {
    if (piece.text.starts_with(prefix) || (only_at_start && !piece.starts_document)) {
      return next(piece);
    }
    return next({std::string(prefix).append(piece.text), piece.starts_document});
  };
}

// Byte-level vocabularies write each byte as a visible character: Latin-1's own where it has one,
// and the others, in order, from U+0100 on.
absl::Status SpellBytes(const Piece& piece, const PieceSink& next) {
  static constexpr std::array<int, 256> kCodes = [] {
    std::array<int, 256> codes{};
    int spare = 256;
    for (int byte = 0; byte < 256; ++byte) {
      const bool visible = (byte > ' ' && byte < 0x7F) || (byte > 0xA0 && byte != 0xAD);
      codes[byte] = visible ? byte : spare++;
    }
    return codes;
  }();
  std::string spelled;
  for (const char byte : piece.text) {
    const int code = kCodes[static_cast<unsigned char>(byte)];
    if (code >= 0x80) spelled += static_cast<char>(0xC0 | code >> 6);
    spelled += static_cast<char>(code < 0x80 ? code : 0x80 | (code & 0x3F));
  }
  return next({spelled, piece.starts_document});
}

absl::Status AddByteLevel(const Json& spec, std::vector<Step>& steps) {
  if (spec.at("add_prefix_space").get<bool>()) steps.push_back(EnsurePrefix(" ", false));
  if (MemberOr(spec, "use_regex", true)) {
    ASSIGN_OR_RETURN(const Pattern words, Pattern::Regex(kGpt2Words));
    steps.push_back(Split(words, Matches::kIsolated));
  }
  steps.emplace_back(SpellBytes);
  return absl::OkStatus();
}

absl::Status AddSplitting(const Pattern& pattern, const std::string& behavior, bool invert,
                          std::vector<Step>& steps) {
  if (behavior == "Isolated") {
    steps.push_back(Split(pattern, Matches::kIsolated));
  } else if (behavior == "Contiguous") {
    steps.push_back(Split(pattern, Matches::kContiguous));
  } else if (behavior == "Removed") {
    steps.push_back(Split(pattern, invert ? Matches::kOnlyKept : Matches::kDropped));
  } else if (behavior == "MergedWithPrevious" && !invert) {
    steps.push_back(Split(pattern, Matches::kEndPiece));
  } else if (behavior == "MergedWithNext" && !invert) {
    steps.push_back(Split(pattern, Matches::kStartPiece));
  } else {
    return Unsupported(invert ? "the inverted Split behavior" : "the Split behavior", behavior);
  }
  return absl::OkStatus();
}

absl::Status AddSplit(const Json& spec, std::vector<Step>& steps) {
  const Json& source = spec.at("pattern");
  ASSIGN_OR_RETURN(const Pattern pattern,
                   source.contains("Regex")
                       ? Pattern::Regex(source.at("Regex").get<std::string>())
                       : Pattern::Literal(source.at("String").get<std::string>()));
  return AddSplitting(pattern, spec.at("behavior").get<std::string>(),
                      MemberOr(spec, "invert", false), steps);
}

// The tokenizers library counts ASCII's symbols as punctuation, and has Unicode 8's tables.
absl::Status AddPunctuation(const Json& spec, std::vector<Step>& steps) {
  static const std::string source = [] {
    UErrorCode error = U_ZERO_ERROR;
    // The last two have left the category since.
    const icu::UnicodeSet marks(
        uR"([[[:P:]&[:age=8.0:]][\u0021-\u002F\u003A-\u0040\u005B-\u0060\u007B-\u007E\u166D\U000111C9]])",
        error);
    std::string ranges;
    for (int32_t i = 0; i < marks.getRangeCount(); ++i) {
      absl::StrAppendFormat(&ranges, "\\x{%X}-\\x{%X}", marks.getRangeStart(i),
                            marks.getRangeEnd(i));
    }
    return "[" + ranges + "]";
  }();
  ASSIGN_OR_RETURN(const Pattern marks, Pattern::Regex(source));
  return AddSplitting(marks, MemberOr<std::string>(spec, "behavior", "Isolated"), false, steps);
}

absl::Status AddMetaspace(const Json& spec, std::vector<Step>& steps) {
  const auto mark = spec.at("replacement").get<std::string>();
  if (mark.empty() || CodePointBefore(mark, mark.size()) != 0) {
    return Invalid("Metaspace's replacement ", Quoted(mark), " is not one character");
  }
  steps.emplace_back([mark](const Piece& piece, const PieceSink& next) {
    return next({ReplaceAll(piece.text, " ", mark), piece.starts_document});
  });
  const auto scheme = MemberOr<std::string>(
      spec, "prepend_scheme", MemberOr(spec, "add_prefix_space", true) ? "always" : "never");
  if (scheme == "always" || scheme == "first") {
    steps.push_back(EnsurePrefix(mark, scheme == "first"));
  } else if (scheme != "never") {
    return Unsupported("the prepend_scheme", scheme);
  }
  if (MemberOr(spec, "split", true)) {
    ASSIGN_OR_RETURN(const Pattern marks, Pattern::Literal(mark));
    steps.push_back(Split(marks, Matches::kStartPiece));
  }
  return absl::OkStatus();
}

absl::Status AddDigits(const Json& spec, std::vector<Step>& steps) {
  const bool singly = spec.at("individual_digits").get<bool>();
  ASSIGN_OR_RETURN(const Pattern digits, Pattern::Regex(singly ? R"(\p{N})" : R"(\p{N}+)"));
  steps.push_back(Split(digits, Matches::kIsolated));
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<PreTokenizer> PreTokenizer::Parse(const Json& spec) {
  ASSIGN_OR_RETURN(const std::vector<const Json*> parts, Steps(spec, "pretokenizers"));
  PreTokenizer result;
  std::set<std::string> seen;
  for (const Json* part : parts) {
    const auto type = part->at("type").get<std::string>();
    // Each repeat of these could double the text's length.
    if ((type == "ByteLevel" || type == "Metaspace") && !seen.insert(type).second) {
      return Unsupported("a second pre-tokenizer", type);
    }
    RETURN_IF_ERROR(type == "ByteLevel"     ? AddByteLevel(*part, result.steps_)
                    : type == "Split"       ? AddSplit(*part, result.steps_)
                    : type == "Metaspace"   ? AddMetaspace(*part, result.steps_)
                    : type == "Digits"      ? AddDigits(*part, result.steps_)
                    : type == "Punctuation" ? AddPunctuation(*part, result.steps_)
                                            : Unsupported("the pre-tokenizer", type));
  }
  return result;
}

PieceSink PreTokenizer::Into(PieceSink words) const {
  for (size_t i = steps_.size(); i > 0; --i) {
    words = [&step = steps_[i - 1], next = std::move(words)](const Piece& piece) {
      return step(piece, next);
    };
  }
  return words;
}

}  // namespace beacon::tokenizer
