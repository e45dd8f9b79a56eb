#ifndef BEACON_CLIENT_EXPORT_FILES_H_
#define BEACON_CLIENT_EXPORT_FILES_H_

#include <absl/status/status.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

#include "client/checkpoint/json.h"

namespace beacon {

// Each of these returns once its work would survive a power cut. Modes follow the umask.

// Writes aside and renames, so that `path` is either whole or as it was.
absl::Status WriteFile(const std::filesystem::path& path, std::string_view bytes);
absl::Status WriteJson(const std::filesystem::path& path, const Json& json);
// Follows links.
absl::Status CopyFile(const std::filesystem::path& from, const std::filesystem::path& to);
absl::Status Rename(const std::filesystem::path& from, const std::filesystem::path& to);

// Whether `path` is `folder` or lies below it, once links are resolved. Neither needs to exist.
bool IsInside(const std::filesystem::path& path, const std::filesystem::path& folder);

// By its suffix, whether this is a file of weights in a format that we write.
bool HoldsWeights(const std::filesystem::path& file);

// The first few of these names, quoted for a message, and how many more there are.
std::string ListSome(const std::vector<std::string>& names);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_FILES_H_
