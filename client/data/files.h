#ifndef BEACON_CLIENT_DATA_FILES_H_
#define BEACON_CLIENT_DATA_FILES_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <nlohmann/json.hpp>
#include <string>
#include <string_view>
#include <vector>

namespace beacon::data {

// A path as a message shows it, with control characters escaped.
std::string Shown(const std::filesystem::path& path);

// The content of a file or pipe. More than `max_bytes` is refused.
absl::StatusOr<std::string> ReadBytes(const std::filesystem::path& path, int64_t max_bytes);

// A file's first kilobyte, which is enough to tell its kind.
absl::StatusOr<std::string> ReadHead(const std::filesystem::path& path);

// The JSON object in a file, or null if there is no such file.
absl::StatusOr<nlohmann::json> ReadJsonIfPresent(const std::filesystem::path& path);

// `path` itself, or all files below it in sorted order. Links are followed; hidden files and
// folders are left out.
absl::StatusOr<std::vector<std::filesystem::path>> ListFiles(const std::filesystem::path& path);

// "JPEG", "PNG", "gzip" and the like, from a file's first bytes; empty for none that we know.
std::string BinaryFormat(std::string_view head);

// Whether the name ends as a JPEG's or PNG's does, in any case.
bool HasImageSuffix(const std::filesystem::path& path);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_FILES_H_
