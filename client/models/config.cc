#include "client/models/config.h"

#include <absl/strings/escaping.h>

#include "common/status.h"

namespace beacon {
namespace {

bool IsIntegerIn(const Json& value, int64_t min, int64_t max) {
  return value.is_number_integer() && value.get<double>() >= min && value.get<double>() <= max;
}

}  // namespace

Config::Config(const Json& json) : json_(&json), status_(std::make_shared<absl::Status>()) {}

Config Config::Child(const std::string& key) const {
  if (Has(key) && !Get(key).is_object()) Refuse(key, "it must be an object");
  Config child = *this;
  child.json_ = &Get(key);
  child.prefix_ = absl::StrCat(prefix_, key, ".");
  return child;
}

int64_t Config::Integer(const std::string& key, std::optional<int64_t> fallback, int64_t min,
                        int64_t max) const {
  if (!Has(key) && fallback && *fallback >= min && *fallback <= max) return *fallback;
  if (IsIntegerIn(Get(key), min, max)) return Get(key).get<int64_t>();
  Refuse(key, absl::StrCat("it must be a whole number from ", min, " to ", max));
  return min;
}

int64_t Config::Size(const std::string& key, std::optional<int64_t> fallback) const {
  return Integer(key, fallback, 1, kMaxSize);
}

std::array<int64_t, 2> Config::Extent(const std::string& key,
                                      std::array<int64_t, 2> fallback) const {
  if (!Has(key)) return fallback;
  const Json& value = Get(key);
  const bool is_list = value.is_array() && value.size() >= 2;
  const Json& height = is_list ? value[value.size() - 2] : value;
  const Json& width = is_list ? value.back() : value;
  if (IsIntegerIn(height, 1, kMaxSize) && IsIntegerIn(width, 1, kMaxSize)) {
    return {height.get<int64_t>(), width.get<int64_t>()};
  }
  Refuse(key, "it must be a size, or a height and a width");
  return {1, 1};
}

double Config::Positive(const std::string& key, std::optional<double> fallback) const {
  if (!Has(key) && fallback) return *fallback;
  if (Get(key).is_number() && Get(key).get<double>() > 0) return Get(key).get<double>();
  Refuse(key, "it must be a positive number");
  return 1;
}

bool Config::Flag(const std::string& key, bool fallback) const {
  if (Get(key).is_boolean()) return Get(key).get<bool>();
  if (Has(key)) Refuse(key, "it must be true or false");
  return fallback;
}

std::string Config::Text(const std::string& key, const std::string& fallback) const {
  if (Get(key).is_string()) return Get(key).get<std::string>();
  if (Has(key)) Refuse(key, "it must be a string");
  return fallback;
}

void Config::Require(const std::string& key, const Json& only) const {
  if (!Has(key) || Get(key) == only) return;
  Refuse(key, absl::StrCat("Beacon runs this model only with ", Quote(only),
                           " there; `beacon layer` takes any model's layers one at a time"));
}

void Config::Refuse(const std::string& key, const std::string& why) const {
  status_->Update(Invalid("config.json: ", prefix_, absl::CEscape(key), " is ",
                          Has(key) ? Quote(Get(key)) : "missing", ", but ", why));
}

}  // namespace beacon
