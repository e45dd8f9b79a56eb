#include "client/data/tokenizer/pattern.h"

#define ONIG_ESCAPE_UCHAR_COLLISION
#include <absl/cleanup/cleanup.h>
#include <oniguruma.h>

#include <array>
#include <limits>

#include "client/data/tokenizer/new_letters.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {
namespace {

constexpr size_t kMaxSourceBytes = 16384;
// Real patterns backtrack about once for each character of a run of letters or spaces.
constexpr unsigned kMaxBacktracking = 10'000'000;

const OnigUChar* Bytes(std::string_view text) {
  return reinterpret_cast<const OnigUChar*>(text.data());
}

std::string Explain(int code, OnigErrorInfo* info) {
  std::array<OnigUChar, ONIG_MAX_ERROR_MESSAGE_LEN> message{};
  onig_error_code_to_str(message.data(), code, info);
  return Quoted(reinterpret_cast<const char*>(message.data()));
}

int Initialize() {
  OnigEncoding encoding = ONIG_ENCODING_UTF8;
  onig_set_match_stack_limit_size(kMaxBacktracking);
  onig_set_retry_limit_in_search(kMaxBacktracking);
  onig_set_parse_depth_limit(64);
  return onig_initialize(&encoding, 1);
}

}  // namespace

absl::StatusOr<Pattern> Pattern::Regex(const std::string& source) { return Compile(source, false); }

absl::StatusOr<Pattern> Pattern::Literal(const std::string& text) { return Compile(text, true); }

absl::StatusOr<Pattern> Pattern::Compile(const std::string& source, bool literal) {
  static const int initialized = Initialize();
  if (initialized != ONIG_NORMAL) return absl::InternalError("Oniguruma did not start");
  if (source.size() > kMaxSourceBytes) {
    return Invalid("a pattern is longer than ", kMaxSourceBytes, " bytes");
  }
  OnigRegex regex = nullptr;
  OnigErrorInfo info{};
  const int code =
      onig_new(&regex, Bytes(source), Bytes(source) + source.size(), ONIG_OPTION_NONE,
               ONIG_ENCODING_UTF8, literal ? ONIG_SYNTAX_ASIS : ONIG_SYNTAX_DEFAULT, &info);
  if (code != ONIG_NORMAL) {
    return Invalid("the pattern ", Quoted(source), " does not compile: ", Explain(code, &info));
  }
  Pattern pattern;
  pattern.regex_.reset(regex, onig_free);
  pattern.literal_ = literal;
  return pattern;
}

absl::Status Pattern::ForEachMatch(std::string_view text,
                                   const std::function<absl::Status(size_t, size_t)>& visit) const {
  if (text.size() >= std::numeric_limits<int>::max()) {
    return Invalid("a text grows past 2 GiB when it is normalized; split it into several files");
  }
  OnigRegion region{};
  const absl::Cleanup release = [&region] { onig_region_free(&region, 0); };
  std::string storage;
  const OnigUChar* const first = Bytes(literal_ ? text : DisguiseNewLetters(text, storage));
  const OnigUChar* const last = first + text.size();
  for (size_t at = 0; at < text.size();) {
    const int code =
        onig_search(regex_.get(), first, last, first + at, last, &region, ONIG_OPTION_NONE);
    if (code == ONIG_MISMATCH) break;
    if (code < 0) {
      OnigErrorInfo none{};
      return Invalid("the tokenizer's pattern gives up (", Explain(code, &none),
                     ") on the text from ", Quoted(text.substr(at)),
                     "; break up runs of millions of like characters");
    }
    const size_t begin = region.beg[0];
    const size_t end = region.end[0];
    if (begin < at || end < begin) return Invalid("the tokenizer's pattern matches backwards");
    RETURN_IF_ERROR(visit(begin, end));
    at = end;
    if (begin == end && at < text.size()) NextCodePoint(text, at);
  }
  return absl::OkStatus();
}

}  // namespace beacon::tokenizer
