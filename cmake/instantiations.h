#ifndef BEACON_CMAKE_INSTANTIATIONS_H_
#define BEACON_CMAKE_INSTANTIATIONS_H_

// Part of each precompiled header. Nothing calls these functions: they make the compiler
// instantiate there, once, the templates that most files would otherwise each spend seconds on.

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_join.h>

#include <algorithm>
#include <filesystem>
#include <functional>
#include <map>
#include <nlohmann/json.hpp>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

namespace beacon::instantiations {

template <typename Json>
bool UseJson(const std::string& text, const std::vector<std::string>& texts, int64_t number) {
  Json json = Json::parse(text);
  const Json& fixed = json;
  json = {{"a", text}, {"b", number}, {"c", 1}, {"d", 0.5}, {"e", true}, {"f", texts}, {"g", "h"}};
  json["a"] = json[text] = Json::array({text, fixed, nullptr, text.size()});
  json.update(Json::object());
  json.push_back(fixed.at(text));
  json.erase(text);
  for (const auto& [key, value] : fixed.items()) json[key] = value.dump();
  for (const Json& value : fixed) json[0] = value.value("a", "");
  const absl::StatusOr<Json> held = json;
  const std::string read = held->at("a");
  return fixed == true || fixed == "a" || fixed != 1 || fixed == text || fixed < json ||
         fixed.contains(text) || fixed.contains("a") || fixed.find(read) == fixed.end() ||
         fixed.template get<std::string>().empty() || fixed.template get<int64_t>() == 0 ||
         fixed.template get<int>() == 0 || fixed.template get<double>() == 0 ||
         fixed.template get<bool>();
}

template <typename T>
absl::StatusOr<T> UseContainers(T value) {
  std::vector<T> list = {value};
  list.push_back(value);
  list.emplace_back();
  list.insert(list.end(), list.begin(), list.end());
  std::map<std::string, T> map = {{"a", value}};
  map["b"] = map.at("a");
  map.emplace("c", std::span<const T>(list)[0]);
  const absl::StatusOr<std::vector<T>> lists = list;
  const absl::StatusOr<std::map<std::string, T>> maps = map;
  if (!lists.ok() || !maps.ok()) return lists.status();
  if (std::ranges::any_of(list, [](const T&) { return true; })) return *std::optional<T>(value);
  return value;
}

inline std::string UseAll(const std::string& text, const std::vector<std::string>& texts) {
  const bool used = UseJson<nlohmann::json>(text, texts, 0) &&
                    UseJson<nlohmann::ordered_json>(text, texts, 0) && UseContainers(text).ok() &&
                    UseContainers(at::Tensor()).ok() && UseContainers(int64_t{0}).ok() &&
                    UseContainers(std::filesystem::path()).ok() &&
                    std::set<std::string>(texts.begin(), texts.end()).contains(text) &&
                    std::ranges::find(texts, text) == texts.end();
  return absl::StrFormat("%s %d %g", absl::StrJoin(texts, text), used, 0.5);
}

}  // namespace beacon::instantiations

#endif  // BEACON_CMAKE_INSTANTIATIONS_H_
