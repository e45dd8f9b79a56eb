#ifndef BEACON_CLIENT_PIPELINE_CODES_FOLDER_H_
#define BEACON_CLIENT_PIPELINE_CODES_FOLDER_H_

#include <absl/status/statusor.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "client/pipeline/report.h"
#include "common/layer.h"

// A folder of codes is how a program that runs a model itself hands its results to `beacon export`.
// docs/export.md defines it.
namespace beacon {

inline constexpr int kCodesFolderVersion = 1;

struct CodesEntry {
  std::filesystem::path file;  // As `beacon layer` writes it.
  // Has the layer's name, and what the folder says of how it was solved.
  LayerReport report;
  std::string loaded_as;  // The module's name once transformers has loaded it, if that differs.
  std::optional<c10::ScalarType> dtype;
  bool symmetric = false;
  bool is_head = false;
  int64_t expert = -1;
};

struct CodesFolder {
  std::filesystem::path model;
  std::vector<CodesEntry> layers;
  std::optional<std::vector<std::string>> float_layers;
  Report report;  // What the folder says of the run.
};

// Reads codes.json, and no tensor.
absl::StatusOr<CodesFolder> ReadCodesFolder(const std::filesystem::path& folder);

struct LayerCodes {
  SolverOptions options;  // With the grid, the levels and the groups.
  ChannelResults results;
};

// Checks every type, shape and value, so that a format can rely on them.
absl::StatusOr<LayerCodes> ReadLayerCodes(const CodesEntry& entry);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_CODES_FOLDER_H_
