#include "client/pipeline/codes_folder.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_join.h>

#include <algorithm>
#include <map>
#include <set>

#include "client/checkpoint/safetensors.h"
#include "client/pipeline/layer_file.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

template <typename T>
T ValueOr(const Json& object, const char* key, const T& otherwise) {
  const Json& value = Member(object, key);
  try {
    return value.is_null() ? otherwise : value.get<T>();
  } catch (const Json::type_error&) {
    throw std::invalid_argument(absl::StrCat(key, " has the wrong type: ", Quote(value)));
  }
}

// A folder may come from someone else, and must not lead us to copy files from elsewhere.
absl::StatusOr<fs::path> PathIn(const fs::path& folder, const fs::path& relative) {
  if (relative.empty() || relative.is_absolute() || std::ranges::count(relative, "..") > 0) {
    return Invalid(Quote(relative.string()), " is not a path inside the folder");
  }
  return folder / relative;
}

absl::StatusOr<CodesEntry> ParseEntry(const fs::path& folder, const Json& json) {
  const auto name = ValueOr<std::string>(json, "name", "");
  if (name.empty()) return Invalid("a layer has no name: ", Quote(json));
  CodesEntry entry{.report = {.name = name,
                              .solve_seconds = ValueOr(json, "solve_seconds", 0.0),
                              .dead_inputs = ValueOr<int64_t>(json, "dead_inputs", 0),
                              .damping = ValueOr(json, "damping", 0.0),
                              .warnings = ValueOr<std::vector<std::string>>(json, "warnings", {}),
                              .tokens = ValueOr<int64_t>(json, "tokens", 0)},
                   .loaded_as = ValueOr<std::string>(json, "loaded_as", ""),
                   .symmetric = ValueOr(json, "symmetric", false),
                   .is_head = ValueOr(json, "head", name == "lm_head"),
                   .expert = ValueOr<int64_t>(json, "expert", -1)};
  entry.report.seconds = entry.report.solve_seconds;
  ASSIGN_OR_RETURN(entry.file, PathIn(folder, ValueOr(json, "file", name + ".safetensors")));
  const std::map<std::string, c10::ScalarType> types = {
      {"float32", at::kFloat}, {"float16", at::kHalf}, {"bfloat16", at::kBFloat16}};
  if (const auto type = ValueOr<std::string>(json, "dtype", ""); !type.empty()) {
    if (!types.contains(type)) return Invalid(name, ": dtype must be float32, float16 or bfloat16");
    entry.dtype = types.at(type);
  }
  return entry;
}

absl::StatusOr<CodesFolder> ParseFolder(const fs::path& folder, const Json& json) {
  if (const Json& version = Member(json, "format_version"); version != kCodesFolderVersion) {
    return Invalid("its format_version is ", Quote(version), ", and this release reads ",
                   kCodesFolderVersion, version.is_number() ? "; use a later Beacon" : "");
  }
  CodesFolder codes;
  ASSIGN_OR_RETURN(codes.model, PathIn(folder, ValueOr<std::string>(json, "model", "model")));
  const Json& layers = Member(json, "layers");
  if (!layers.is_array() || layers.empty()) return Invalid("layers must list at least one layer");
  std::set<std::string> names;
  for (const Json& layer : layers) {
    ASSIGN_OR_RETURN(codes.layers.emplace_back(), ParseEntry(folder, layer));
    const std::string& name = codes.layers.back().report.name;
    if (!names.insert(name).second) return Invalid(name, " is listed twice");
  }
  if (!Member(json, "float_layers").is_null()) {
    codes.float_layers = ValueOr<std::vector<std::string>>(json, "float_layers", {});
  }

  Report& report = codes.report;
  report.options = Member(json, "options").is_object() ? json["options"] : Json::object();
  report.samples = ValueOr<int64_t>(json, "samples", 0);
  report.seconds = ValueOr(json, "seconds", 0.0);
  report.warnings = ValueOr<std::vector<std::string>>(json, "warnings", {});
  const Json& tuning = Member(json, "tuning");
  report.tuning = {.trained_samples = ValueOr<int64_t>(tuning, "trained_samples", 0),
                   .held_out_samples = ValueOr<int64_t>(tuning, "held_out_samples", 0),
                   .kl_before = ValueOr(tuning, "kl_before", 0.0),
                   .kl_after = ValueOr(tuning, "kl_after", 0.0),
                   .kept = ValueOr(tuning, "kept", false)};
  return codes;
}

absl::StatusOr<SolverOptions> ReadOptions(const SafetensorsFile& file) {
  const auto text = [&](const char* key, const char* otherwise) -> std::string {
    return file.metadata().contains(key) ? file.metadata().at(key) : otherwise;
  };
  int version = 0;
  if (!absl::SimpleAtoi(text("beacon_format_version", "1"), &version) || version < 1 ||
      version > kGridResultVersion) {
    return Invalid("its format is not version 1 or ", kGridResultVersion, "; use a later Beacon");
  }
  SolverOptions options{.zero_point_in_range = true};
  if (!absl::SimpleAtoi(text("levels", ""), &options.levels)) {
    return Invalid("its metadata has no levels");
  }
  for (const char* name : {"codes", "scales"}) {
    const auto found = file.tensors().find(name);
    if (found == file.tensors().end() || found->second.shape.size() != 2 ||
        found->second.bytes == 0) {
      return Invalid("it has no matrix named ", name);
    }
  }
  const int64_t inputs = file.tensors().at("codes").shape[1];
  const int64_t groups = file.tensors().at("scales").shape[1];
  if (inputs % groups != 0) return Invalid(groups, " groups do not divide its ", inputs, " inputs");
  ASSIGN_OR_RETURN(options.grid, ParseGrid(text("grid", "uniform")));
  options.group_size = groups == 1 && options.grid == Grid::kUniform ? 0 : inputs / groups;
  options.scale_type = WithGrid(options, options.grid).scale_type;
  RETURN_IF_ERROR(CheckOptions(options, inputs));
  return options;
}

bool IsWithin(const at::Tensor& values, int64_t least, int64_t most) {
  return values.min().item<double>() >= least && values.max().item<double>() <= most;
}

absl::Status CheckValues(const QuantizedWeight& weight, const SolverOptions& options) {
  const GridTraits& grid = TraitsOf(options.grid);
  const int top = options.levels - 1;
  if (!IsWithin(weight.codes, 0, top)) return Invalid("a code is above ", top);
  int least_zero = options.centred_zero_point ? top / 2 : 0;
  int most_zero = options.centred_zero_point ? options.levels / 2 : top;
  if (options.grid != Grid::kUniform) least_zero = most_zero = grid.zero_point;
  if (!IsWithin(weight.zero_points, least_zero, most_zero)) {
    return Invalid("a zero point is outside ", least_zero, " to ", most_zero,
                   options.centred_zero_point ? ", so the layer is not symmetric" : "");
  }
  for (const auto& [of_groups, of_blocks] : {std::pair(weight.scales, weight.block_scales),
                                             std::pair(weight.offsets, weight.block_offsets)}) {
    if (!of_groups.defined()) continue;
    const at::Tensor& stored = of_blocks.defined() ? of_blocks : of_groups;
    if (!stored.to(options.scale_type).isfinite().all().item<bool>()) {
      return Invalid("a scale or offset is not finite in the type that stores it");
    }
    if (!of_blocks.defined()) continue;
    const at::Tensor units = of_blocks.repeat_interleave(grid.block_size / grid.group_size, 1);
    const at::Tensor multiples = of_groups.div(units).nan_to_num_(0, 0, 0).round_();
    if (!IsWithin(multiples, grid.least_multiple, grid.most_multiple) ||
        !multiples.mul(units).allclose(of_groups, 1e-6, 0)) {
      return Invalid("a scale or offset is not its block's times a whole number from ",
                     grid.least_multiple, " to ", grid.most_multiple);
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<LayerCodes> ReadLayer(const SafetensorsFile& file, const CodesEntry& entry) {
  LayerCodes layer;
  ASSIGN_OR_RETURN(layer.options, ReadOptions(file));
  layer.options.centred_zero_point = entry.symmetric && layer.options.grid == Grid::kUniform;
  const std::vector<int64_t>& shape = file.tensors().at("codes").shape;
  // Its tensors say which the file must have, and their types and shapes.
  layer.results.weight = QuantizedWeight::Empty(shape[0], shape[1], layer.options);
  QuantizedWeight& weight = layer.results.weight;
  layer.results.errors = weight.scales.new_zeros({shape[0]});
  layer.results.rtn_errors = weight.scales.new_zeros({shape[0]});
  const std::map<std::string, at::Tensor*> places = {{"codes", &weight.codes},
                                                     {"scales", &weight.scales},
                                                     {"zero_points", &weight.zero_points},
                                                     {"offsets", &weight.offsets},
                                                     {"block_scales", &weight.block_scales},
                                                     {"block_offsets", &weight.block_offsets},
                                                     {"errors", &layer.results.errors},
                                                     {"rtn_errors", &layer.results.rtn_errors}};
  for (const auto& [name, place] : places) {
    const bool is_there = file.tensors().contains(name);
    if (!is_there && (!place->defined() || name.ends_with("errors"))) continue;
    if (!place->defined()) return Invalid("its grid has no ", name);
    const at::Tensor& model = *place;
    if (!is_there || file.tensors().at(name).dtype != model.scalar_type() ||
        model.sizes() != at::IntArrayRef(file.tensors().at(name).shape)) {
      const char* type = name == "codes" ? "uint8" : name == "zero_points" ? "int32" : "float32";
      return Invalid("it needs ", name, " as ", type, " [", absl::StrJoin(model.sizes(), ", "),
                     "]");
    }
    ASSIGN_OR_RETURN(*place, file.Read(name));
  }
  RETURN_IF_ERROR(CheckValues(weight, layer.options));
  return layer;
}

}  // namespace

absl::StatusOr<CodesFolder> ReadCodesFolder(const fs::path& folder) {
  const fs::path path = folder / "codes.json";
  if (!fs::exists(path)) {
    return Invalid(folder.string(), " is not a folder of codes: it has no codes.json");
  }
  ASSIGN_OR_RETURN(const Json json, ReadJson(path));
  absl::StatusOr<CodesFolder> codes = CatchExceptions([&] { return ParseFolder(folder, json); });
  if (!codes.ok()) return Invalid(path.string(), ": ", codes.status().message());
  return codes;
}

absl::StatusOr<LayerCodes> ReadLayerCodes(const CodesEntry& entry) {
  ASSIGN_OR_RETURN(const SafetensorsFile file, SafetensorsFile::Open(entry.file));
  absl::StatusOr<LayerCodes> layer = CatchExceptions([&] { return ReadLayer(file, entry); });
  if (!layer.ok()) return About(entry.file.string(), layer.status());
  return layer;
}

}  // namespace beacon
