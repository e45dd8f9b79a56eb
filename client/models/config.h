#ifndef BEACON_CLIENT_MODELS_CONFIG_H_
#define BEACON_CLIENT_MODELS_CONFIG_H_

#include <absl/status/status.h>

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "client/checkpoint/json.h"

namespace beacon {

inline constexpr int64_t kMaxSize = int64_t{1} << 24;
inline constexpr int64_t kMaxDepth = 1024;

// The way out for a model that we do not run.
inline constexpr char kUsePython[] =
    "the Python client, beacon_client.quantize, takes any PyTorch model";

// Reads typed values from one object of a config, which must outlive it. A bad value is recorded
// and replaced by a harmless one, so that a family reads straight through and checks status() once.
// A null value counts as absent, and is an error where there is no fallback.
class Config {
 public:
  explicit Config(const Json& json);

  // A nested object, whose errors are this one's too.
  Config Child(const std::string& key) const;
  // The same object, with these values for the keys that it leaves out. A null value stays null,
  // and defaults that it has already stay too.
  Config WithDefaults(Json defaults) const;

  const Json& json() const { return *json_; }
  const Json& Get(const std::string& key) const;
  bool Has(const std::string& key) const { return !Get(key).is_null(); }

  int64_t Integer(const std::string& key, std::optional<int64_t> fallback, int64_t min,
                  int64_t max) const;
  // From 1 to kMaxSize.
  int64_t Size(const std::string& key, std::optional<int64_t> fallback = {}) const;
  // One size for both, or a list that ends with a height and a width.
  std::array<int64_t, 2> Extent(const std::string& key, std::array<int64_t, 2> fallback) const;
  double Positive(const std::string& key, std::optional<double> fallback = {}) const;
  double NotNegative(const std::string& key, double fallback) const;
  // A list of numbers that are not negative, of `size` entries if that is given; or else zeros.
  std::vector<double> Numbers(const std::string& key, std::optional<size_t> size = {}) const;
  bool Flag(const std::string& key, bool fallback) const;
  std::string Text(const std::string& key, const std::string& fallback) const;

  // Refuses any other value of an option that changes the forward pass; it may be absent.
  void Require(const std::string& key, const Json& only) const;
  // Records that the key's value is not supported, or not valid, and why.
  void Refuse(const std::string& key, const std::string& why) const;

  // The first error.
  const absl::Status& status() const { return *status_; }

 private:
  const Json* json_;
  std::shared_ptr<const Json> defaults_;
  std::shared_ptr<const Json> owner_;  // Keeps `json_` alive where that is a default value.
  std::string prefix_;
  std::shared_ptr<absl::Status> status_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_CONFIG_H_
