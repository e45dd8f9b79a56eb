#ifndef BEACON_CLIENT_DATA_TOKENIZER_SPEC_H_
#define BEACON_CLIENT_DATA_TOKENIZER_SPEC_H_

#include <absl/status/status.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

// Reading the parts of tokenizer.json. A missing field or a wrong type throws
// nlohmann::json::exception here and in every Parse of this folder but Tokenizer's, which turns it
// into a status.
namespace beacon::tokenizer {

using Json = nlohmann::json;

// The member `key`, or null if `object` has none.
const Json& Member(const Json& object, const std::string& key);

// A member's value, or `fallback` if it is absent or null.
template <typename T>
T MemberOr(const Json& object, const std::string& key, const T& fallback) {
  const Json& member = Member(object, key);
  return member.is_null() ? fallback : member.get<T>();
}

// The steps of a pipeline stage in order, with nested Sequences opened. `list_key` names a
// Sequence's list. Null has no steps.
absl::StatusOr<std::vector<const Json*>> Steps(const Json& stage, const std::string& list_key);

absl::StatusOr<int32_t> TokenId(const Json& value);

// The exception's message, without the library's code before it or the input after it.
std::string JsonProblem(const Json::exception& error);

absl::Status Unsupported(const std::string& what, const std::string& name);

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_SPEC_H_
