#include "client/pipeline/pattern.h"

#include <fnmatch.h>
#include <re2/re2.h>

#include <memory>

#include "common/status.h"

namespace beacon {

absl::StatusOr<NameMatcher> CompilePattern(const std::string& pattern) {
  if (!pattern.starts_with("re:")) {
    return [glob = "*." + pattern + ".*"](const std::string& layer) {
      return fnmatch(glob.c_str(), ("." + layer + ".").c_str(), 0) == 0;
    };
  }
  const auto expression = std::make_shared<const RE2>(pattern.substr(3), RE2::Quiet);
  if (!expression->ok()) {
    return Invalid("'", pattern, "' is not a regular expression: ", expression->error());
  }
  return [expression](const std::string& layer) {
    return expression->Match(layer, 0, layer.size(), RE2::ANCHOR_START, nullptr, 0);
  };
}

}  // namespace beacon
