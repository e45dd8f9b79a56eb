#ifndef BEACON_CLIENT_DATA_TABLE_ROWS_H_
#define BEACON_CLIENT_DATA_TABLE_ROWS_H_

#include <absl/status/status.h>

#include <cstddef>
#include <filesystem>
#include <stop_token>

#include "client/data/input.h"
#include "client/data/record.h"

namespace beacon::data {

// Reads a Parquet or Arrow file with Apache Arrow, a batch of rows at a time.
absl::Status ReadTableRows(const std::filesystem::path& path, size_t file, RecordReader& reader,
                           const std::stop_token& stop);

// The same from a pipe or a compressed file. Parquet is read from its end, so the bytes are first
// copied to a nameless file in the temporary folder.
absl::Status ReadTableRows(Input& input, size_t file, RecordReader& reader,
                           const std::stop_token& stop);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_TABLE_ROWS_H_
