#ifndef BEACON_CLIENT_DATA_TOKENIZER_NORMALIZER_H_
#define BEACON_CLIENT_DATA_TOKENIZER_NORMALIZER_H_

#include <absl/status/statusor.h>

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "client/data/tokenizer/spec.h"

namespace beacon::tokenizer {

// Rewrites text before it is split: NFC, Prepend, and Replace of a fixed string.
class Normalizer {
 public:
  static absl::StatusOr<Normalizer> Parse(const Json& spec);

  // The result is `text` itself, or lies in `storage`.
  std::string_view Apply(std::string_view text, std::string& storage) const;

 private:
  std::vector<std::function<std::string(std::string_view)>> steps_;
};

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_NORMALIZER_H_
