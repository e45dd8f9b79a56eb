#ifndef BEACON_CLIENT_DATA_SOURCE_H_
#define BEACON_CLIENT_DATA_SOURCE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <stop_token>
#include <string>
#include <vector>

#include "client/data/record.h"
#include "client/data/shortlist.h"

namespace beacon::data {

// What one path holds, before it is tokenized.
struct Source {
  std::vector<std::filesystem::path> files;
  std::vector<Document> documents;  // None is a piece.
  std::string description;          // Which files, and how many rows.
  std::vector<std::string> warnings;

  // "rows.jsonl: line 7"
  std::string Name(const Place& place) const;
};

struct SourceOptions {
  RecordReader::Options records;
  int64_t budget_bytes = 0;  // Of the Shortlist.
  std::stop_token stop;
};

// Reads a file, a pipe or a folder in one pass. A file's content decides how it is read; its name
// only settles what the content leaves open.
absl::StatusOr<Source> ReadSource(const std::filesystem::path& path, const SourceOptions& options);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_SOURCE_H_
