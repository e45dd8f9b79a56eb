#ifndef BEACON_CLIENT_DATA_TEXT_FOLDER_H_
#define BEACON_CLIENT_DATA_TEXT_FOLDER_H_

#include <absl/status/statusor.h>

#include <filesystem>
#include <string>
#include <vector>

namespace beacon::data {

// The lower-case suffix that says what a file holds: ".jsonl" for "a.JSONL.gz".
std::string ContentSuffix(const std::filesystem::path& path);

bool IsJsonSuffix(const std::string& suffix);
bool IsCsvSuffix(const std::string& suffix);

// `path` itself, or the files below it that hold a language model's data, in sorted order. A data
// set's card, metadata and scripts are left out, except in revision 1 (see TextOptions).
absl::StatusOr<std::vector<std::filesystem::path>> ListTextFiles(
    const std::filesystem::path& path, int revision, std::vector<std::string>& warnings);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_TEXT_FOLDER_H_
