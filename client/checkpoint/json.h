#ifndef BEACON_CLIENT_CHECKPOINT_JSON_H_
#define BEACON_CLIENT_CHECKPOINT_JSON_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <nlohmann/json.hpp>
#include <string>
#include <string_view>

namespace beacon {

// Keeps keys in their order, so that a config is written back as it came. Look-ups are linear.
using Json = nlohmann::ordered_json;

inline constexpr int64_t kMaxJsonBytes = int64_t{64} << 20;
inline constexpr int64_t kMaxJsonValues = 4'000'000;
inline constexpr int kMaxJsonDepth = 64;

// Parses a JSON object, which may follow a UTF-8 byte order mark.
absl::StatusOr<Json> ParseJson(std::string_view text);

// The same from a file, which errors name; NOT_FOUND if it is missing.
absl::StatusOr<Json> ReadJson(const std::filesystem::path& path);

// The value of `key`; null if `object` lacks the key or is not an object.
const Json& Member(const Json& object, const std::string& key);

// A value as short, printable text for a message.
std::string Quote(const Json& value);

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_JSON_H_
