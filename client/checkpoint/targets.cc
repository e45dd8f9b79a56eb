#include "client/checkpoint/targets.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>
#include <absl/strings/string_view.h>

#include <algorithm>
#include <vector>

namespace beacon {

std::string TargetOf(const std::string& module) {
  const std::vector<absl::string_view> parts = absl::StrSplit(module, '.');
  const auto number_after = [&](absl::string_view word) -> absl::string_view {
    const auto found = std::ranges::find(parts, word);
    if (parts.end() - found < 3 || !std::ranges::all_of(found[1], absl::ascii_isdigit)) return "";
    return found[1];
  };
  const absl::string_view block = number_after("layers");
  if (block.empty() || number_after("experts").empty() || parts.front() == "mtp") return module;
  return absl::StrCat(R"(re:.*layers\.)", block, R"(\.(.*\.)?experts\.\d+\..*)");
}

}  // namespace beacon
