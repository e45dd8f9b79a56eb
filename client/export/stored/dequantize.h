#ifndef BEACON_CLIENT_EXPORT_STORED_DEQUANTIZE_H_
#define BEACON_CLIENT_EXPORT_STORED_DEQUANTIZE_H_

#include <absl/status/statusor.h>
#include <c10/core/ScalarType.h>

#include <filesystem>
#include <functional>
#include <optional>
#include <stop_token>
#include <string>

namespace beacon {

struct DequantizeOptions {
  std::filesystem::path model;
  std::filesystem::path output;
  bool overwrite = false;
  // Of the expanded weights. Default: the source model's, or float32 from a GGUF file, which does
  // not record that. Only float32 holds every product of a scale and a code exactly.
  std::optional<c10::ScalarType> dtype;
  std::stop_token stop;
  std::function<void(const std::string&)> warn = [](const std::string& /*warning*/) {};
};

// Writes a model in any of our formats as an ordinary float folder. After a failure there is no
// output.
absl::Status Dequantize(const DequantizeOptions& options);

// "float32", "float16" or "bfloat16".
absl::StatusOr<c10::ScalarType> ParseDtype(const std::string& name);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_STORED_DEQUANTIZE_H_
