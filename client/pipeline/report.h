#ifndef BEACON_CLIENT_PIPELINE_REPORT_H_
#define BEACON_CLIENT_PIPELINE_REPORT_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/pipeline/plan.h"

namespace beacon {

inline constexpr int kReportVersion = 1;

struct LayerReport {
  std::string name;
  int64_t channels = 0;
  int64_t inputs = 0;
  double bits = 0;
  int64_t group_size = 0;
  std::string type;            // As the format names it.
  double bits_per_weight = 0;  // As stored, with scales and zero points.
  // The mean over channels of ChannelResults::errors, and of rtn_errors.
  double error = 0;
  double rtn_error = 0;
  // Calibration and solving together, and solving alone. Layers that travel as one job share its
  // time by their channels.
  double seconds = 0;
  double solve_seconds = 0;
  int64_t dead_inputs = 0;
  double damping = 0;
  std::vector<std::string> warnings;
  int64_t tokens = 0;  // The rows of calibration that it saw; an expert sees only its own.
  // With a target size: the KL that a relative squared error of 1 in this layer would cost.
  double sensitivity = 0;
};

struct TuningReport {
  int64_t trained_samples = 0;  // 0 if there was no tuning.
  int64_t held_out_samples = 0;
  double kl_before = 0;
  double kl_after = 0;
  bool kept = false;
  double seconds = 0;
  double moved_codes = 0;  // As a share of those that could move.
};

// The finished model against the float one, on samples that neither calibration nor tuning used.
struct HeldOutReport {
  int64_t samples = 0;  // 0 if there was no check.
  int64_t tokens = 0;   // In all.
  double kl = 0;
  std::string source;  // Where the samples came from, in words.
  double seconds = 0;
};

// What report.json holds.
struct Report {
  std::string beacon_version;
  std::string model;  // Its folder's name.
  std::string family;
  std::string fingerprint;  // Of the model, the data and the options.
  Json options;
  int64_t samples = 0;
  int64_t tokens = 0;  // In all.
  // Of the files that hold weights.
  int64_t bytes_before = 0;
  int64_t bytes_after = 0;
  double bits_per_weight = 0;  // Of the quantized layers, with scales and zero points.
  double seconds = 0;          // Summed over the attempts of a resumed run.
  TuningReport tuning;
  std::vector<std::string> warnings;
  std::vector<std::string> float_layers;
  std::vector<LayerReport> layers;
  double file_bits_per_weight =
      0;  // Of the whole output: bytes_after over all the model's weights.
  std::vector<std::string> sources;  // Of the calibration, in a sentence each.
  double sampling_seconds = 0;       // The part of `seconds` in which the model wrote its own text.
  HeldOutReport held_out;
};

Json ToJson(const Recipe& recipe);
Json ToJson(const std::vector<LayerReport>& layers);
Json ToJson(const Report& report);

// Both throw Json::exception if a value has the wrong type. ReportFromJson throws
// std::invalid_argument for a format version that this release does not know.
std::vector<LayerReport> LayersFromJson(const Json& json);
Report ReportFromJson(const Json& json);

// Reads a report.json of this release or an earlier one.
absl::StatusOr<Report> ReadReport(const std::filesystem::path& path);

// The report's own warnings, then the layers', each distinct one once with its first layer.
std::vector<std::string> AllWarnings(const Report& report);

// A page that needs no other file and runs no script.
std::string ToHtml(const Report& report);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_REPORT_H_
