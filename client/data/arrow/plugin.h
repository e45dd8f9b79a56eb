#ifndef BEACON_CLIENT_DATA_ARROW_PLUGIN_H_
#define BEACON_CLIENT_DATA_ARROW_PLUGIN_H_

#include <cstdint>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

// Between the client and libbeacon_arrow.so, which links Apache Arrow. That is 60 MB with its own
// protobuf, Abseil and allocators, so it is opened only for a Parquet or Arrow file, and its
// symbols stay its own.
namespace beacon::data {

// Each function that returns false ends the reading.
class TableVisitor {
 public:
  virtual ~TableVisitor() = default;

  virtual bool Columns(const std::vector<std::string>& names) = 0;
  // A column that is not needed is not decoded, and is null in each row.
  virtual bool Needs(const std::string& name) = 0;
  virtual bool Batch(int64_t bytes) = 0;
  // Whether the next row is to be passed to Row.
  virtual bool WantsRow() = 0;
  virtual bool Row(const nlohmann::ordered_json& row) = 0;
};

// Reads the Parquet, Arrow stream or Arrow file at `path`. Sets `error` if Arrow finds a fault.
extern "C" void BeaconReadTable(const std::string& path, TableVisitor& visitor, std::string& error);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_ARROW_PLUGIN_H_
