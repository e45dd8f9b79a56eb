#ifndef BEACON_CLIENT_DATA_TOKENIZER_PATTERN_H_
#define BEACON_CLIENT_DATA_TOKENIZER_PATTERN_H_

#include <absl/status/statusor.h>

#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

struct re_pattern_buffer;

namespace beacon::tokenizer {

// A regular expression for Oniguruma, the engine that tokenizer.json's patterns are written for.
// Other engines differ on white space, case folding and syntax. Copies share the compiled form.
class Pattern {
 public:
  static absl::StatusOr<Pattern> Regex(const std::string& source);
  static absl::StatusOr<Pattern> Literal(const std::string& text);

  // Visits the matches in valid UTF-8 of under 2 GiB, left to right, until a visit fails.
  absl::Status ForEachMatch(
      std::string_view text,
      const std::function<absl::Status(size_t begin, size_t end)>& visit) const;

 private:
  static absl::StatusOr<Pattern> Compile(const std::string& source, bool literal);

  std::shared_ptr<re_pattern_buffer> regex_;
  bool literal_ = false;
};

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_PATTERN_H_
