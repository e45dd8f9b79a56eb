#include "client/models/config.h"

#include <absl/strings/escaping.h>

#include <algorithm>
#include <utility>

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
  child.defaults_ = nullptr;
  child.owner_ = defaults_ ? defaults_ : owner_;
  child.prefix_ = absl::StrCat(prefix_, key, ".");
  return child;
}

Config Config::WithDefaults(Json defaults) const {
  if (defaults_) defaults.update(*defaults_);
  Config result = *this;
  result.defaults_ = std::make_shared<const Json>(std::move(defaults));
  return result;
}

const Json& Config::Get(const std::string& key) const {
  return Member(defaults_ && !json_->contains(key) ? *defaults_ : *json_, key);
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

double Config::NotNegative(const std::string& key, double fallback) const {
  return Get(key) == 0 ? 0 : Positive(key, fallback);
}

std::vector<double> Config::Numbers(const std::string& key, std::optional<size_t> size) const {
  const Json& list = Get(key);
  if (list.is_null() && !size) return {};
  const auto is_valid = [](const Json& value) { return value.is_number() && value >= 0; };
  if (list.is_array() && list.size() == size.value_or(list.size()) &&
      std::all_of(list.begin(), list.end(), is_valid)) {
    return list.get<std::vector<double>>();
  }
  Refuse(key, absl::StrCat("it must be a list of ", size ? absl::StrCat(*size, " ") : "",
                           "numbers that are not negative"));
  return std::vector<double>(size.value_or(0));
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
  Refuse(key,
         absl::StrCat("Beacon runs this model only with ", Quote(only), " there; ", kUsePython));
}

void Config::Refuse(const std::string& key, const std::string& why) const {
  status_->Update(Invalid("config.json: ", prefix_, absl::CEscape(key), " is ",
                          Has(key) ? Quote(Get(key)) : "missing", ", but ", why));
}

}  // namespace beacon
