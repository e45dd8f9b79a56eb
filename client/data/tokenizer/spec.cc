#include "client/data/tokenizer/spec.h"

#include <algorithm>
#include <cmath>

#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {

const Json& Member(const Json& object, const std::string& key) {
  static const Json null;
  const auto found = object.find(key);
  return found == object.end() ? null : *found;
}

absl::StatusOr<std::vector<const Json*>> Steps(const Json& stage, const std::string& list_key) {
  constexpr size_t kMaxSteps = 16;
  std::vector<const Json*> steps;
  std::vector<const Json*> pending;
  if (!stage.is_null()) pending.push_back(&stage);
  while (!pending.empty()) {
    const Json& step = *pending.back();
    pending.pop_back();
    if (step.at("type") == "Sequence") {
      const auto& list = step.at(list_key).get_ref<const Json::array_t&>();
      for (size_t i = list.size(); i > 0; --i) pending.push_back(&list[i - 1]);
    } else {
      steps.push_back(&step);
    }
  }
  if (steps.size() > kMaxSteps) return Invalid("more than ", kMaxSteps, " ", list_key);
  return steps;
}

absl::StatusOr<int32_t> TokenId(const Json& value) {
  constexpr int32_t kLimit = 1'000'000'000;
  const double id = value.is_number() ? value.get<double>() : -1;
  if (id < 0 || id >= kLimit || id != std::floor(id)) {
    return Invalid("a token id must be a whole number from 0 to ", kLimit - 1, ", not ",
                   value.is_number() ? value.dump() : absl::StrCat("of type ", value.type_name()));
  }
  return static_cast<int32_t>(id);
}

std::string JsonProblem(const Json::exception& error) {
  std::string message = error.what();
  message.erase(0, message.find("] ") + 2);
  message.resize(std::min({message.size(), message.find("; last read"), size_t{200}}));
  return ReplaceAll(absl::Utf8SafeCEscape(message), "\\'", "'");
}

absl::Status Unsupported(const std::string& what, const std::string& name) {
  return absl::UnimplementedError(absl::StrCat(what, " ", Quoted(name), " is not supported"));
}

}  // namespace beacon::tokenizer
