#ifndef BEACON_CLIENT_PIPELINE_PATTERN_H_
#define BEACON_CLIENT_PIPELINE_PATTERN_H_

#include <absl/status/statusor.h>

#include <functional>
#include <string>

namespace beacon {

using NameMatcher = std::function<bool(const std::string& layer)>;

// A pattern is a shell glob that must match whole dot-separated parts of a layer's name, so that
// "down_proj", "layers.1" (which leaves layers.10 alone) and "layers.[0-3].mlp" all work. After
// "re:" it is a regular expression, matched from the name's start as compressed-tensors does.
absl::StatusOr<NameMatcher> CompilePattern(const std::string& pattern);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_PATTERN_H_
