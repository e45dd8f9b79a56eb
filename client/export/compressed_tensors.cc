#include <absl/strings/str_cat.h>
#include <absl/strings/str_replace.h>

#include <map>
#include <utility>

#include "client/checkpoint/packing.h"
#include "client/export/format.h"
#include "client/export/model_folder.h"
#include "common/status.h"

namespace beacon {
namespace {

// A tensor's entry in a shard's header.
constexpr int64_t kHeaderEntryBytes = 120;

Json WeightScheme(int bits, int64_t group_size) {
  return {{"num_bits", bits},
          {"type", "int"},
          {"symmetric", false},
          {"strategy", group_size == 0 ? "channel" : "group"},
          {"group_size", group_size == 0 ? Json() : Json(group_size)}};
}

// transformers 5 renames a ViT's modules as it loads them, and only then matches the config's
// names. Listing both names serves it and the loaders that keep the stored ones.
void AddName(const std::string& module, std::vector<std::string>& names) {
  names.push_back(module);
  if (!module.starts_with("vit.encoder.layer.")) return;
  names.push_back(absl::StrReplaceAll(module, {{"encoder.layer", "layers"},
                                               {"attention.attention.query", "attention.q_proj"},
                                               {"attention.attention.key", "attention.k_proj"},
                                               {"attention.attention.value", "attention.v_proj"},
                                               {"attention.output.dense", "attention.o_proj"},
                                               {"intermediate.dense", "mlp.fc1"},
                                               {"output.dense", "mlp.fc2"}}));
}

class CompressedTensors : public Format {
 public:
  explicit CompressedTensors(Checkpoint source) : source_(std::move(source)) {}

  absl::Status Restrict(const Linear& layer, SolverOptions& options) const override {
    options.scale_type = source_.tensors().at(layer.WeightName()).dtype;
    return absl::OkStatus();
  }

  Storage StorageOf(const PackedLayer& layer) const override {
    const auto& [linear, options] = layer;
    const int bits = StoredBits(options.levels);
    const int64_t groups = options.group_size == 0 ? 1 : linear.inputs / options.group_size;
    const int64_t words = linear.channels * PackedWords(linear.inputs, bits) +
                          PackedWords(linear.channels, bits) * groups;
    const int64_t scale_bytes = linear.channels * groups * c10::elementSize(options.scale_type);
    constexpr int64_t kShapeBytes = 2 * sizeof(int64_t);
    return {absl::StrCat("int", bits), 4 * words + scale_bytes + kShapeBytes};
  }

  int64_t OutputBytes(const Layout& layout) const override {
    int64_t bytes = CompressedTensorsConfig(source_.config(), layout).dump(2).size();
    for (const PackedLayer& layer : layout.packed) {
      bytes += StorageOf(layer).bytes + 4 * kHeaderEntryBytes;
    }
    for (const std::string& name : layout.kept) {
      bytes += source_.tensors().at(name).bytes + kHeaderEntryBytes;
    }
    for (const auto& file : CompanionFiles(source_.folder())) {
      bytes += std::filesystem::file_size(source_.folder() / file);
    }
    return bytes;
  }

  absl::Status Write(const Layout& layout, const QuantizedModel& quantized,
                     const std::filesystem::path& folder) const override {
    std::map<std::string, const PackedLayer*> layer_of;
    for (const std::string& name : layout.kept) layer_of[name] = nullptr;
    for (const PackedLayer& layer : layout.packed) {
      for (const char* suffix : {kPackedSuffix, kScaleSuffix, kZeroPointSuffix, kShapeSuffix}) {
        layer_of[layer.linear.name + suffix] = &layer;
      }
    }
    FolderContents contents{.config = CompressedTensorsConfig(source_.config(), layout),
                            .source = source_.folder()};
    for (const auto& entry : layer_of) contents.tensor_names.push_back(entry.first);
    TensorMap last_layer;  // A layer's tensors are asked for one after another.
    contents.read_tensor = [&](const std::string& name) -> absl::StatusOr<at::Tensor> {
      if (layer_of.at(name) == nullptr) return quantized.Read(name);
      if (!last_layer.contains(name)) {
        const auto& [linear, options] = *layer_of.at(name);
        ASSIGN_OR_RETURN(const QuantizedWeight weight, quantized.ReadPacked(linear.name));
        ASSIGN_OR_RETURN(last_layer, PackWeight(linear.name, weight, StoredBits(options.levels),
                                                options.scale_type));
      }
      return last_layer.at(name);
    };
    return WriteModelFolder(contents, folder);
  }

 private:
  const Checkpoint source_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Format>> OpenCompressedTensors(const Checkpoint& source,
                                                              const Model& /*model*/) {
  return std::make_unique<CompressedTensors>(source);
}

Json CompressedTensorsConfig(Json source, const Layout& layout) {
  std::map<std::pair<int, int64_t>, std::vector<std::string>> names_by_setting;
  for (const auto& [linear, options] : layout.packed) {
    AddName(linear.name, names_by_setting[{StoredBits(options.levels), options.group_size}]);
    if (linear.name == "lm_head") source["tie_word_embeddings"] = false;
  }
  std::vector<std::string> ignored;
  for (const std::string& name : layout.float_layers) AddName(name, ignored);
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

}  // namespace beacon
