#include <ATen/TensorOperators.h>
#include <ATen/ops/stack.h>

#include <algorithm>
#include <map>
#include <utility>

#include "client/checkpoint/packing.h"
#include "client/checkpoint/tensor_names.h"
#include "client/export/format.h"
#include "client/export/mlx/config.h"
#include "client/export/mlx/families.h"
#include "client/export/mlx/tensor_map.h"
#include "client/export/model_folder.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon {
namespace mlx {
namespace {

constexpr int64_t kLeastGroup = 32;
constexpr int64_t kUsualGroup = 64;
constexpr int64_t kMostGroup = 128;

// A tensor of the folder, or the three of a quantized one.
struct Planned {
  const Mapping* mapping;
  std::vector<const PackedLayer*> packed;  // One for each source; empty if it stays in float.
};

// Null for a layer that stays in float.
Json SettingOf(const PackedLayer* layer) {
  if (layer == nullptr) return nullptr;
  return {{"group_size", layer->options.group_size}, {"bits", StoredBits(layer->options.levels)}};
}

absl::StatusOr<TensorMap> Encode(const Planned& tensor, const QuantizedModel& quantized) {
  const Mapping& mapping = *tensor.mapping;
  const std::string module = ModuleOf(mapping.name);
  std::map<std::string, std::vector<at::Tensor>> parts;
  for (const PackedLayer* layer : tensor.packed) {
    ASSIGN_OR_RETURN(const QuantizedWeight weight, quantized.ReadPacked(layer->linear.name));
    parts[mapping.name].push_back(PackRows(weight.codes, StoredBits(layer->options.levels)));
    parts[module + kScales].push_back(weight.scales.to(layer->options.scale_type));
    parts[module + kBiases].push_back(weight.offsets.to(layer->options.scale_type));
  }
  for (size_t i = 0; tensor.packed.empty() && i < mapping.sources.size(); ++i) {
    ASSIGN_OR_RETURN(at::Tensor values, quantized.Read(mapping.sources[i]));
    if (mapping.change == Mapping::Change::kPlusOne) values = values + 1;
    if (mapping.change == Mapping::Change::kSwapLastAxes) values = values.mT().contiguous();
    parts[mapping.name].push_back(values);
  }
  TensorMap tensors;
  for (const auto& [name, shares] : parts) {
    const at::Tensor whole = mapping.is_stack ? at::stack(shares) : shares.front();
    tensors[name] = whole.scalar_type() == at::kInt ? whole.view(c10::kUInt32) : whole;
  }
  return tensors;
}

class MlxFormat : public Format {
 public:
  MlxFormat(Checkpoint source, const Model& model, Json config, std::vector<std::string> warnings)
      : source_(std::move(source)),
        decoder_(model.decoder),
        mappings_(MapTensors(model)),
        config_(std::move(config)),
        warnings_(std::move(warnings)) {}

  std::vector<std::string> Warnings() const override { return warnings_; }
  bool FusesLayers() const override { return false; }
  bool QuantizesEmbeddings() const override { return true; }

  // mlx-lm transposes a part of kv_b_proj as it loads it, and would quantize that again.
  bool Solves(const Linear& layer) const override {
    return layer.inputs % kLeastGroup == 0 && layer.role != Role::kKeyValue;
  }

  absl::Status Restrict(const Linear& layer, SolverOptions& options) const override {
    if (const int bits = StoredBits(options.levels); options.levels != 1 << bits || bits == 7) {
      return Invalid("MLX has 2, 3, 4, 5, 6 or 8 bits, not ", BitsName(options.levels));
    }
    int64_t& group = options.group_size;
    if (group == 0) group = layer.inputs % kUsualGroup == 0 ? kUsualGroup : kLeastGroup;
    if (group != kLeastGroup && group != kUsualGroup && group != kMostGroup) {
      return Invalid("MLX has groups of 32, 64 or 128, not ", group, "; change --group-size");
    }
    options = WithGrid(options, Grid::kAffine);
    options.scale_type = source_.tensors().at(layer.WeightName()).dtype;
    return absl::OkStatus();
  }

  absl::Status Check(const Layout& layout) const override { return List(layout).status(); }

  Storage StorageOf(const PackedLayer& layer) const override {
    const auto& [linear, options] = layer;
    const int bits = StoredBits(options.levels);
    const int64_t numbers = 2 * GroupsOf(options, linear.inputs);
    const int64_t row_bytes = 4 * PackedWords(linear.inputs, bits) +
                              numbers * static_cast<int64_t>(c10::elementSize(options.scale_type));
    return {absl::StrCat("affine", bits), linear.channels * row_bytes};
  }

  std::vector<LayerChoice> Candidates(int64_t inputs, int64_t group_size) const override {
    std::vector<LayerChoice> candidates = WholeBitCandidates(Grid::kAffine, inputs, group_size);
    std::erase_if(candidates, [](const LayerChoice& one) { return StoredBits(one.levels) == 7; });
    return candidates;
  }

  int64_t WeightFileBytes(const Layout& layout) const override {
    return SafetensorsBytes(*this, source_, layout);
  }

  // 0 for a layout that Check refuses.
  int64_t OutputBytes(const Layout& layout) const override {
    const auto tensors = List(layout);
    if (!tensors.ok()) return 0;
    int64_t bytes = std::ssize(ConfigOf(*tensors).dump(2));
    for (const auto& [mapping, packed] : *tensors) {
      const int64_t each = packed.empty() ? source_.tensors().at(mapping->sources.front()).bytes
                                          : StorageOf(*packed.front()).bytes;
      bytes += each * std::ssize(mapping->sources) + (packed.empty() ? 1 : 3) * kHeaderEntryBytes;
    }
    for (const auto& file : CompanionFiles(source_.folder())) {
      bytes += static_cast<int64_t>(std::filesystem::file_size(source_.folder() / file));
    }
    return bytes;
  }

  absl::Status Write(const Layout& layout, const QuantizedModel& quantized,
                     const std::filesystem::path& folder) const override {
    ASSIGN_OR_RETURN(const std::vector<Planned> tensors, List(layout));
    FolderContents contents{
        .config = ConfigOf(tensors), .source = source_.folder(), .framework = "mlx"};
    std::map<std::string, const Planned*> by_name;
    for (const Planned& tensor : tensors) {
      const std::string& name = tensor.mapping->name;
      by_name[name] = &tensor;
      contents.tensor_names.push_back(name);
      if (tensor.packed.empty()) continue;
      contents.tensor_names.push_back(ModuleOf(name) + kScales);
      contents.tensor_names.push_back(ModuleOf(name) + kBiases);
    }
    TensorMap latest;  // A weight's scales and biases are asked for right after it.
    contents.read_tensor = [&](const std::string& name) -> absl::StatusOr<at::Tensor> {
      if (by_name.contains(name)) {
        ASSIGN_OR_RETURN(latest, Encode(*by_name.at(name), quantized));
      }
      return latest.at(name);
    };
    return WriteModelFolder(contents, folder);
  }

 private:
  bool IsHead(const Mapping& mapping) const {
    return ModuleOf(mapping.sources.front()) == decoder_->head.name;
  }

  absl::StatusOr<std::vector<Planned>> List(const Layout& layout) const {
    std::map<std::string, const PackedLayer*> present;
    for (const std::string& name : layout.kept) present[name] = nullptr;
    for (const PackedLayer& layer : layout.packed) {
      if (layer.options.grid != Grid::kAffine || !Solves(layer.linear)) {
        return Invalid("MLX cannot hold ", layer.linear.name, " as it was solved");
      }
      present[layer.linear.name + ".weight"] = &layer;
    }
    const bool has_head = present.contains(decoder_->head.name + ".weight");
    if (FamilyOf(decoder_->model_type)->Has(has_head ? kAlwaysTied : kNeverTied)) {
      return Invalid("MLX cannot hold a ", decoder_->model_type, " model whose head is ",
                     has_head ? "not " : "", "tied to its embeddings; use --format ",
                     "compressed-tensors");
    }
    std::vector<Planned> tensors;
    for (const Mapping& mapping : mappings_) {
      if (IsHead(mapping) && !has_head) continue;
      Planned& tensor = tensors.emplace_back(Planned{&mapping});
      for (const std::string& source : mapping.sources) {
        if (!present.contains(source)) return Invalid(source, " is missing");
        tensor.packed.push_back(present.at(source));
        if (SettingOf(tensor.packed.back()) == SettingOf(tensor.packed.front())) continue;
        return Invalid(mapping.sources.front(), " and ", source,
                       " would differ in their bits, but ",
                       "MLX keeps them in one tensor; give all of a block's experts one setting");
      }
      std::erase(tensor.packed, nullptr);
    }
    return tensors;
  }

  // The commonest setting is the default, and the other layers are listed.
  Json ConfigOf(const std::vector<Planned>& tensors) const {
    std::map<Json, int64_t> counts;
    for (const Planned& tensor : tensors) {
      if (!tensor.packed.empty()) ++counts[SettingOf(tensor.packed.front())];
    }
    Json config = config_;
    const auto is_head = [&](const Planned& tensor) { return IsHead(*tensor.mapping); };
    config["tie_word_embeddings"] = std::ranges::none_of(tensors, is_head);
    if (counts.empty()) return config;
    const auto count = [](const auto& entry) { return entry.second; };
    const Json usual = std::ranges::max_element(counts, {}, count)->first;
    Json settings = usual;
    settings["mode"] = "affine";
    for (const auto& [mapping, packed] : tensors) {
      if (packed.empty() || SettingOf(packed.front()) == usual) continue;
      settings[ModuleOf(mapping->name)] = SettingOf(packed.front());
    }
    config["quantization"] = settings;
    // As mlx_lm.convert does. transformers then refuses the folder, rather than misread it.
    config["quantization_config"] = settings;
    return config;
  }

  const Checkpoint source_;
  const std::shared_ptr<const Decoder> decoder_;
  const std::vector<Mapping> mappings_;
  const Json config_;
  const std::vector<std::string> warnings_;
};

}  // namespace
}  // namespace mlx

absl::StatusOr<std::unique_ptr<Format>> OpenMlx(const Checkpoint& source, const Model& model) {
  std::vector<std::string> warnings;
  ASSIGN_OR_RETURN(Json config, mlx::ConfigFor(model, source.config(), warnings));
  // mlx-lm refuses a folder with a tensor that it does not know.
  NameOtherTensors(source, model, warnings);
  NameOtherWeightFiles(source, warnings);
  return std::make_unique<mlx::MlxFormat>(source, model, std::move(config), std::move(warnings));
}

}  // namespace beacon
