#ifndef BEACON_CLIENT_DATA_CSV_ROWS_H_
#define BEACON_CLIENT_DATA_CSV_ROWS_H_

#include <absl/status/status.h>

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "client/data/input.h"
#include "client/data/record.h"

namespace beacon::data {

struct CsvDialect {
  char separator = ',';  // "\n" in a table of one column.
  bool padded = false;   // Spaces follow each separator, and are no part of a field.
};

struct CsvHeader {
  CsvDialect dialect;
  std::vector<std::string> names;
  size_t begin = 0;  // What lies before it is a title or a comment.
  size_t end = 0;
};

// The header of the table that `head` starts, if it is one. Unless the file is `named` as a table,
// the rows must bear that out. `whole` says that nothing follows `head`.
std::optional<CsvHeader> FindCsvHeader(std::string_view head, bool whole, bool named,
                                       const RecordReader& reader);

// Fields are quoted as in RFC 4180. `input` is at the start of the text that the header is in.
absl::Status ReadCsvRows(Input& input, const CsvHeader& header, size_t file, RecordReader& reader);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_CSV_ROWS_H_
