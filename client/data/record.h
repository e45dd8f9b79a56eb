#ifndef BEACON_CLIENT_DATA_RECORD_H_
#define BEACON_CLIENT_DATA_RECORD_H_

#include <absl/status/statusor.h>

#include <nlohmann/json.hpp>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "client/data/shortlist.h"

namespace beacon::data {

// A row of any format. Keys keep their order, as chat templates print tools and their arguments.
using Record = nlohmann::ordered_json;

// Also takes what Python writes beyond the standard: NaN, Infinity, and half a surrogate pair.
absl::StatusOr<Record> ParseRecord(std::string_view json);

// Whether it is a turn of a chat: `role` and `content`, or ShareGPT's `from` and `value`.
bool IsMessage(const Record& value);

// Finds the text, the chat or the token ids in a row, by the names that data sets use. Case and
// surrounding spaces do not matter in a name.
class RecordReader {
 public:
  struct Options {
    std::string column;  // Empty: the usual names.
    // A row without the column may have a usual name instead, as one of several sources may.
    bool column_is_optional = false;
    int revision = 2;  // As in TextOptions.
  };

  RecordReader(Options options, Shortlist& shortlist)
      : options_(std::move(options)), shortlist_(shortlist) {}

  const std::string& column() const { return options_.column; }

  // As Shortlist::NextRow. Only a row that is wanted is passed to Add.
  bool NextRow() { return shortlist_.NextRow(); }
  // A row that has the names but no values is skipped. Errors name the place.
  absl::Status Add(const Record& record, const Place& place);

  // OK if a row with these names can hold something; else the error lists them.
  absl::Status CheckNames(const std::vector<std::string>& names) const;
  // Whether Add may look at this name's value.
  bool MayRead(const std::string& name) const;

 private:
  absl::Status AddRecord(const Record& record);
  absl::Status AddValue(const std::string& name, const Record& value, const Record& record);
  absl::Status AddText(const std::string& name, const Record& value);
  absl::Status AddIds(const std::string& name, const Record& value, const Record& record);
  absl::Status AddChat(const std::vector<Record>& turns, const Record& record);
  absl::Status AddExchange(const Record& prompt, const Record& answer, const Record& record);

  Options options_;
  Shortlist& shortlist_;
  Place place_;
};

std::vector<std::string> NamesOf(const Record& record);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_RECORD_H_
