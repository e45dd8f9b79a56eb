#include "client/export/compressed_tensors.h"

#include <absl/strings/str_cat.h>

#include <map>
#include <utility>

namespace beacon {
namespace {

Json WeightScheme(int bits, int64_t group_size) {
  return {{"num_bits", bits},
          {"type", "int"},
          {"symmetric", false},
          {"strategy", group_size == 0 ? "channel" : "group"},
          {"group_size", group_size == 0 ? Json() : Json(group_size)}};
}

int64_t Words(int64_t fields, int bits) { return (fields * bits + 31) / 32; }

}  // namespace

Json CompressedTensorsConfig(Json source, const std::vector<PackedLayer>& packed,
                             const std::vector<std::string>& ignored) {
  std::map<std::pair<int, int64_t>, std::vector<std::string>> names_by_setting;
  for (const auto& [linear, options] : packed) {
    names_by_setting[{StoredBits(options.levels), options.group_size}].push_back(linear.name);
    if (!linear.tied_to.empty()) source["tie_word_embeddings"] = false;
  }
  Json groups = Json::object();
  for (const auto& [setting, names] : names_by_setting) {
    const std::string key = absl::StrCat("group_", groups.size());
    groups[key] = {
        {"targets", names_by_setting.size() == 1 ? Json::array({"Linear"}) : Json(names)},
        {"weights", WeightScheme(setting.first, setting.second)}};
  }
  source["quantization_config"] = {{"quant_method", "compressed-tensors"},
                                   {"format", "pack-quantized"},
                                   {"quantization_status", "compressed"},
                                   {"config_groups", groups},
                                   {"ignore", ignored}};
  return source;
}

int64_t PackedBytes(const PackedLayer& layer) {
  const auto& [linear, options] = layer;
  const int bits = StoredBits(options.levels);
  const int64_t groups = options.group_size == 0 ? 1 : linear.inputs / options.group_size;
  const int64_t words =
      linear.channels * Words(linear.inputs, bits) + Words(linear.channels, bits) * groups;
  return 4 * words + linear.channels * groups * c10::elementSize(options.scale_type) +
         2 * sizeof(int64_t);
}

}  // namespace beacon
