#ifndef BEACON_CLIENT_EXPORT_DEQUANTIZE_H_
#define BEACON_CLIENT_EXPORT_DEQUANTIZE_H_

#include <absl/status/status.h>
#include <c10/core/ScalarType.h>

#include <filesystem>
#include <optional>
#include <stop_token>

namespace beacon {

struct DequantizeOptions {
  std::filesystem::path model;
  std::filesystem::path output;
  bool overwrite = false;
  // Of the expanded weights. Default: that of their scales, which is the source model's. Only
  // float32 holds every product of a scale and a code exactly.
  std::optional<c10::ScalarType> dtype;
  std::stop_token stop;
};

// Writes a packed checkpoint as an ordinary float folder. After a failure there is no output.
absl::Status Dequantize(const DequantizeOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_DEQUANTIZE_H_
