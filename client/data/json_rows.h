#ifndef BEACON_CLIENT_DATA_JSON_ROWS_H_
#define BEACON_CLIENT_DATA_JSON_ROWS_H_

#include <absl/status/status.h>

#include <cstddef>
#include <string_view>

#include "client/data/input.h"
#include "client/data/record.h"

namespace beacon::data {

// Whether text that starts so is meant as JSON rows. With `strictly`, the first must also be valid.
bool LooksLikeJson(std::string_view head, bool strictly);

// The one member that is a list of objects, as in {"version": 1, "data": [...]}; else null.
const Record* WrappedRows(const Record& record);

// Reads JSON Lines, an array, objects one after another, or one object around the list of rows.
// All but the last are held a row at a time.
absl::Status ReadJsonRows(Input& input, size_t file, RecordReader& reader);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_JSON_ROWS_H_
