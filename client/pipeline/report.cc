#include "client/pipeline/report.h"

#include <absl/strings/str_cat.h>

#include <algorithm>
#include <map>
#include <stdexcept>

#include "common/status.h"

namespace beacon {

// nlohmann's own macros serve only its unordered type. A key that an older file lacks keeps its
// default.
#define BEACON_JSON_FIELDS(Type, ...)                                                       \
  void to_json(Json& nlohmann_json_j, const Type& nlohmann_json_t) {                        \
    NLOHMANN_JSON_EXPAND(NLOHMANN_JSON_PASTE(NLOHMANN_JSON_TO, __VA_ARGS__))                \
  }                                                                                         \
  void from_json(const Json& nlohmann_json_j, Type& nlohmann_json_t) { /* NOLINT */         \
    const Type nlohmann_json_default_obj;                                                   \
    NLOHMANN_JSON_EXPAND(NLOHMANN_JSON_PASTE(NLOHMANN_JSON_FROM_WITH_DEFAULT, __VA_ARGS__)) \
  }

BEACON_JSON_FIELDS(LayerReport, name, channels, inputs, bits, group_size, type, bits_per_weight,
                   error, rtn_error, seconds, solve_seconds, dead_inputs, damping, warnings, tokens,
                   sensitivity)
BEACON_JSON_FIELDS(TuningReport, trained_samples, held_out_samples, kl_before, kl_after, kept,
                   seconds, moved_codes)
BEACON_JSON_FIELDS(HeldOutReport, samples, tokens, kl, source, seconds)
BEACON_JSON_FIELDS(Report, beacon_version, model, family, fingerprint, options, samples, tokens,
                   sources, bytes_before, bytes_after, bits_per_weight, file_bits_per_weight,
                   seconds, sampling_seconds, held_out, tuning, warnings, float_layers, layers)

Json ToJson(const std::vector<LayerReport>& layers) { return layers; }

Json ToJson(const Report& report) {
  Json json = {{"format_version", kReportVersion}};
  json.update(Json(report));
  return json;
}

std::vector<LayerReport> LayersFromJson(const Json& json) {
  return json.get<std::vector<LayerReport>>();
}

Report ReportFromJson(const Json& json) {
  const Json& version = Member(json, "format_version");
  if (!version.is_null() && (!version.is_number_integer() || version > kReportVersion)) {
    throw std::invalid_argument(absl::StrCat("its format is version ", Quote(version),
                                             ", and this release reads up to ", kReportVersion,
                                             "; use the release that wrote it, or a later one"));
  }
  return json.get<Report>();
}

absl::StatusOr<Report> ReadReport(const std::filesystem::path& path) {
  ASSIGN_OR_RETURN(const Json json, ReadJson(path));
  try {
    return ReportFromJson(json);
  } catch (const std::exception& error) {
    return Invalid(path.string(), ": ", error.what());
  }
}

std::vector<std::string> AllWarnings(const Report& report) {
  std::map<std::string, std::vector<std::string>> layers_by_warning;
  for (const LayerReport& layer : report.layers) {
    for (const std::string& text : layer.warnings) layers_by_warning[text].push_back(layer.name);
  }
  std::vector<std::string> warnings = report.warnings;
  for (const auto& [text, names] : layers_by_warning) {
    const std::string others =
        names.size() > 1 ? absl::StrCat(" and ", names.size() - 1, " more") : "";
    warnings.push_back(absl::StrCat(names.front(), others, ": ", text));
  }
  return warnings;
}

}  // namespace beacon
