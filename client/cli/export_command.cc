#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_format.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <map>
#include <memory>
#include <set>

#include "client/checkpoint/codes.h"
#include "client/checkpoint/tensor_names.h"
#include "client/cli/command.h"
#include "client/cli/flags.h"
#include "client/export/files.h"
#include "client/export/format.h"
#include "client/export/staging.h"
#include "client/pipeline/codes_folder.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr char kCompressedTensors[] = "compressed-tensors";
// Of encoded layers, which are held in memory until they are written to one file.
constexpr int64_t kPartBytes = int64_t{256} << 20;

struct Flags {
  fs::path codes;
  fs::path output;
  fs::path model;
  std::string format;
  bool overwrite = false;
};

// Each grid has one format that stores it.
std::string FormatOf(Grid grid) {
  return grid == Grid::kUniform ? kCompressedTensors : grid == Grid::kAffine ? "mlx" : "gguf";
}

class Export {
 public:
  Export(CodesFolder codes, Checkpoint source, std::string format, Staging& staging,
         std::stop_token stop)
      : codes_(std::move(codes)),
        source_(std::move(source)),
        format_name_(std::move(format)),
        staging_(staging),
        stop_(std::move(stop)) {}

  // Fills `folder` with the model and its reports.
  absl::StatusOr<Report> Write(const fs::path& folder) {
    ASSIGN_OR_RETURN(Checkpoint blocks, EncodeLayers());
    ASSIGN_OR_RETURN(const std::unique_ptr<Format> format, OpenFormat());
    RETURN_IF_ERROR(CompleteLayout(*format));
    for (const std::string& name : layout_.kept) {
      const TensorInfo& info = source_.tensors().at(name);
      blocks.Define(name, info.dtype, info.shape, [this, name] { return source_.Read(name); });
    }
    RETURN_IF_ERROR(format->Write(layout_, {blocks, {}, stop_}, folder));
    if (format_name_ == kCompressedTensors) RETURN_IF_ERROR(AddTargets(folder / "config.json"));
    Report report = MakeReport(*format, folder);
    RETURN_IF_ERROR(WriteFile(folder / "report.html", ToHtml(report)));
    RETURN_IF_ERROR(WriteJson(folder / "report.json", ToJson(report)));
    return report;
  }

 private:
  // Puts the layer into the layout, and a weight of its shape into the source.
  absl::StatusOr<TensorMap> AddLayer(CodesEntry& entry) {
    const std::string& name = entry.report.name;
    ASSIGN_OR_RETURN(LayerCodes layer, ReadLayerCodes(entry));
    const QuantizedWeight& weight = layer.results.weight;
    if (format_name_.empty()) format_name_ = FormatOf(weight.grid);
    if (FormatOf(weight.grid) != format_name_) {
      return Invalid(
          name, " is in the grid ", TraitsOf(weight.grid).name, ", which ", FormatOf(weight.grid),
          " stores and ", format_name_, " does not; solve in ",
          "uniform for compressed-tensors, affine for mlx, or a type such as Q4_K for gguf");
    }
    const Linear linear{.name = name,
                        .channels = weight.codes.size(0),
                        .inputs = weight.codes.size(1),
                        .has_bias = source_.Has(name + ".bias"),
                        .role = entry.is_head ? Role::kHead : Role::kOther,
                        .expert = entry.expert};
    c10::ScalarType dtype = entry.dtype.value_or(at::kFloat);
    if (source_.Has(linear.WeightName())) {
      const TensorInfo& stored = source_.tensors().at(linear.WeightName());
      if (c10::multiply_integers(stored.shape) != weight.codes.numel()) {
        return Invalid(name, " has ", linear.channels, "x", linear.inputs, " codes, which do not ",
                       "fit its weight in ", source_.folder().string(), "; is that another model?");
      }
      dtype = entry.dtype.value_or(stored.dtype);
    } else if (!entry.dtype) {
      return Invalid(source_.folder().string(), " has no ", linear.WeightName(), "; correct the ",
                     "layer's name, or give its dtype if the weight was left out on purpose");
    }
    source_.Define(linear.WeightName(), dtype, weight.codes.sizes().vec(),
                   [entry, dtype]() -> absl::StatusOr<at::Tensor> {
                     ASSIGN_OR_RETURN(const LayerCodes read, ReadLayerCodes(entry));
                     return read.results.weight.Decode().to(dtype);
                   });
    layout_.packed.push_back({linear, layer.options});
    entry.report.error = layer.results.errors.mean(at::kDouble).item<double>();
    entry.report.rtn_error = layer.results.rtn_errors.mean(at::kDouble).item<double>();
    return EncodeCodes(name, weight, layer.options);
  }

  // Formats read layers in the journal's encoding.
  absl::StatusOr<Checkpoint> EncodeLayers() {
    std::vector<fs::path> files;
    TensorMap part;
    int64_t bytes = 0;
    for (CodesEntry& entry : codes_.layers) {
      if (stop_.stop_requested()) return absl::CancelledError("stopped");
      ASSIGN_OR_RETURN(TensorMap tensors, AddLayer(entry));
      for (const auto& [name, tensor] : tensors) bytes += tensor.nbytes();
      part.merge(tensors);
      if (bytes < kPartBytes && &entry != &codes_.layers.back()) continue;
      files.push_back(staging_.work() / absl::StrCat("codes-", files.size(), ".safetensors"));
      RETURN_IF_ERROR(WriteSafetensors(files.back(), std::exchange(part, {})));
      bytes = 0;
    }
    return Checkpoint::FromFiles(source_.config(), files);
  }

  // compressed-tensors keeps a model's own names, and so takes any family.
  absl::StatusOr<std::unique_ptr<Format>> OpenFormat() {
    if (format_name_ == kCompressedTensors) return OpenCompressedTensors(source_, {});
    const absl::StatusOr<Model> model = DescribeModel(source_);
    if (!model.ok()) {
      return Invalid("only compressed-tensors, with the uniform grid, takes a model that Beacon ",
                     "cannot run itself (", model.status().message(), ")");
    }
    std::map<std::string, Linear> known;
    for (const Block& block : model->blocks) {
      for (const Linear& table : block.tables) known[table.name] = table;
      for (const Step& step : block.steps) {
        for (const Linear& layer : step.layers) known[layer.name] = layer;
      }
    }
    for (PackedLayer& layer : layout_.packed) {
      if (!known.contains(layer.linear.name)) {
        return Invalid(format_name_, " cannot hold ", layer.linear.name, " quantized; exclude it");
      }
      layer.linear = known.at(layer.linear.name);
    }
    return format_name_ == "mlx" ? OpenMlx(source_, *model) : OpenGguf(source_, *model);
  }

  absl::Status CompleteLayout(const Format& format) {
    std::set<std::string> packed;
    for (auto& [linear, options] : layout_.packed) {
      const SolverOptions solved = options;
      RETURN_IF_ERROR(About(linear.name, format.Restrict(linear, options)));
      if (options.grid == Grid::kUniform && options.centred_zero_point &&
          !solved.centred_zero_point) {
        return Invalid(linear.name,
                       " must be symmetric, as transformers loads experts in no other ",
                       "form; solve it so");
      }
      if (!format.Solves(linear) || options.group_size != solved.group_size) {
        return Invalid(format_name_, " cannot hold ", linear.name, " as it was solved; exclude it");
      }
      packed.insert(linear.WeightName());
    }
    for (const auto& [name, info] : source_.tensors()) {
      if (packed.contains(name)) continue;
      layout_.kept.push_back(name);
      if (info.shape.size() == 2 && name.ends_with(".weight")) {
        layout_.float_layers.push_back(ModuleOf(name));
      }
    }
    // A tied head is not stored.
    if (!source_.Has("lm_head.weight")) layout_.float_layers.emplace_back("lm_head");
    if (codes_.float_layers) layout_.float_layers = *codes_.float_layers;
    return format.Check(layout_);
  }

  // transformers matches `targets` against the names that modules have once they are loaded.
  absl::Status AddTargets(const fs::path& path) const {
    std::map<std::string, std::string> loaded_as;
    for (const CodesEntry& entry : codes_.layers) {
      if (!entry.loaded_as.empty()) loaded_as[entry.report.name] = entry.loaded_as;
    }
    if (loaded_as.empty()) return absl::OkStatus();
    ASSIGN_OR_RETURN(Json config, ReadJson(path));
    for (Json& group : config["quantization_config"]["config_groups"]) {
      std::set<std::string> targets = group["targets"];
      for (const auto& [stored, loaded] : loaded_as) {
        if (targets.contains(stored) && targets.insert(loaded).second) {
          group["targets"].push_back(loaded);
        }
      }
    }
    return WriteJson(path, config);
  }

  Report MakeReport(const Format& format, const fs::path& folder) const {
    Report report = codes_.report;
    report.beacon_version = Version();
    report.model = ModelName(source_);
    const Json& family = Member(source_.config(), "model_type");
    report.family = family.is_string() ? family.get<std::string>() : "unknown";
    report.options["format"] = format_name_;
    report.float_layers = layout_.float_layers;
    for (const std::string& warning : format.Warnings()) report.warnings.push_back(warning);
    int64_t weights = 0;
    for (size_t i = 0; i < layout_.packed.size(); ++i) {
      const auto& [linear, options] = layout_.packed[i];
      const Storage storage = format.StorageOf(layout_.packed[i]);
      LayerReport& layer = report.layers.emplace_back(codes_.layers[i].report);
      layer.channels = linear.channels;
      layer.inputs = linear.inputs;
      layer.bits = std::stod(BitsName(options.levels));
      layer.group_size = options.group_size;
      layer.type = storage.type;
      layer.bits_per_weight = 8.0 * storage.bytes / (linear.channels * linear.inputs);
      report.tokens = std::max(report.tokens, layer.tokens);
      report.bits_per_weight += 8.0 * storage.bytes;
      weights += linear.channels * linear.inputs;
    }
    report.bits_per_weight /= weights;
    for (const fs::directory_entry& entry : fs::directory_iterator(folder)) {
      if (HoldsWeights(entry.path())) report.bytes_after += entry.file_size();
    }
    int64_t all_weights = 0;
    for (const auto& [name, info] : source_.tensors()) {
      report.bytes_before += info.bytes;
      all_weights += c10::multiply_integers(info.shape);
    }
    report.file_bits_per_weight = 8.0 * report.bytes_after / all_weights;
    return report;
  }

  CodesFolder codes_;
  Checkpoint source_;
  std::string format_name_;
  Staging& staging_;
  const std::stop_token stop_;
  Layout layout_;
};

absl::Status ExportCodes(const Flags& flags, const std::stop_token& stop) {
  InitRuntime();
  ASSIGN_OR_RETURN(CodesFolder codes, ReadCodesFolder(flags.codes));
  if (flags.model.empty() && !fs::exists(codes.model)) {
    return Invalid(codes.model.string(), " is missing; name the float model's folder with --model");
  }
  ASSIGN_OR_RETURN(Checkpoint source,
                   Checkpoint::Open(flags.model.empty() ? codes.model : flags.model));
  if (source.IsQuantized()) {
    return Invalid(source.folder().string(), " is already quantized; name the float model");
  }
  ASSIGN_OR_RETURN(const auto staging, Staging::Open(flags.output, source.folder(), {flags.codes}));
  if (fs::exists(staging->work() / "journal.json")) {
    return absl::AlreadyExistsError(
        absl::StrCat("an unfinished run of `beacon quantize` is to become ", flags.output.string(),
                     "; choose another output"));
  }
  const absl::Cleanup clear_up = [&] { staging->Remove(); };
  RETURN_IF_ERROR(staging->CheckReplaceable(flags.overwrite));
  Export run(std::move(codes), std::move(source), flags.format, *staging, stop);
  ASSIGN_OR_RETURN(const Report report, run.Write(staging->NewResult()));
  RETURN_IF_ERROR(staging->Publish(flags.overwrite));

  for (const std::string& warning : AllWarnings(report)) {
    absl::FPrintF(stderr, "warning: %s\n", Printable(warning));
  }
  absl::PrintF("Exported %d layers.\n  Size:    %s -> %s (%.2f bits per quantized weight)\n",
               report.layers.size(), FormatBytes(report.bytes_before),
               FormatBytes(report.bytes_after), report.bits_per_weight);
  absl::PrintF("  Model:   %s\n  Report:  %s\n", Printable(flags.output),
               Printable(flags.output / "report.html"));
  return absl::OkStatus();
}

}  // namespace

Command DefineExport(CLI::App& app) {
  const auto flags = std::make_shared<Flags>();
  app.add_option("CODES_DIR", flags->codes, "A folder with codes.json")->required()->type_name("");
  app.add_option("-o,--output", flags->output, "The folder to make")->required()->type_name("DIR");
  app.add_option("--format", flags->format, "Default: the one that stores the codes' grid")
      ->check(CLI::IsMember({kCompressedTensors, "gguf", "mlx"}));
  app.add_option("--model", flags->model, "The float model, if the folder of codes holds none")
      ->type_name("DIR");
  app.add_flag("--overwrite", flags->overwrite, "Replace a model at the output");
  app.footer(
      "It writes a model and its reports from layers that another program has solved, such as\n"
      "beacon_client.save_codes or `beacon layer`.\n\n"
      "Examples:\n"
      "  beacon export my-codes -o my-model-4bit\n"
      "  beacon export my-codes --model my-model -o my-model-gguf --format gguf");
  return [flags](const std::stop_token& stop) { return ExportCodes(*flags, stop); };
}

}  // namespace beacon
