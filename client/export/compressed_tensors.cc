#include <ATen/TensorOperators.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>

#include <map>
#include <utility>

#include "client/checkpoint/packing.h"
#include "client/checkpoint/targets.h"
#include "client/export/compressed_config.h"
#include "client/export/format.h"
#include "client/export/model_folder.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon {
namespace {

// With no zero points, a code stands for its distance from the middle of its bits' range. That
// range has one more step down than up, so a group with one more step up is mirrored: its scale
// changes sign.
absl::StatusOr<TensorMap> PackSymmetric(const PackedLayer& layer, const QuantizedWeight& weight) {
  const auto& [linear, options] = layer;
  const int bits = StoredBits(options.levels);
  const int middle = 1 << (bits - 1);
  const at::Tensor signs = 1 - 2 * weight.zero_points.lt(options.levels / 2).to(at::kFloat);
  const at::Tensor codes = (weight.Steps() * signs.unsqueeze(2) + middle).flatten(1).to(at::kByte);
  ASSIGN_OR_RETURN(TensorMap tensors,
                   PackWeight(linear.name, {codes, weight.scales, weight.zero_points}, bits,
                              options.scale_type));
  tensors.erase(linear.name + kZeroPointSuffix);
  tensors[linear.name + kScaleSuffix] = (weight.scales * signs).to(options.scale_type);
  return tensors;
}

absl::StatusOr<TensorMap> Pack(const PackedLayer& layer, const QuantizedWeight& weight) {
  if (IsSymmetric(layer.options)) return PackSymmetric(layer, weight);
  return PackWeight(layer.linear.name, weight, StoredBits(layer.options.levels),
                    layer.options.scale_type);
}

// Names the tensors that the language model does not read, with their share of the source.
void NameCopiedTensors(const Checkpoint& source, const Model& model,
                       std::vector<std::string>& warnings) {
  std::map<std::string, TensorInfo> others = source.tensors();
  const auto bytes = [&others] {
    double sum = 0;
    for (const auto& [name, info] : others) sum += info.bytes;
    return sum;
  };
  const double all = bytes();
  for (const Block& block : model.blocks) {
    for (const auto& [name, shape] : block.tensors) others.erase(name);
  }
  if (others.empty()) return;
  warnings.push_back(
      absl::StrFormat("%s copied as they are: %s%s, %.1f%% of the model's bytes",
                      model.decoder->wrapper.empty()
                          ? "tensors that the model does not read are"
                          : "the vision tower and other tensors outside the language model are",
                      Quote(others.begin()->first),
                      others.size() > 1 ? absl::StrCat(" and ", others.size() - 1, " more") : "",
                      100 * bytes() / all));
}

std::vector<std::string> WarningsFor(const Checkpoint& source, const Model& model) {
  std::vector<std::string> warnings;
  NameOtherWeightFiles(source, warnings);
  if (!model.decoder) return warnings;
  NameCopiedTensors(source, model, warnings);
  if (model.decoder->model_type == "gemma4_text" && model.decoder->blocks.front().experts) {
    warnings.emplace_back(
        "transformers does not load Gemma 4's experts packed; for it, run beacon "
        "dequantize on the output first");
  }
  return warnings;
}

class CompressedTensors : public Format {
 public:
  CompressedTensors(Checkpoint source, std::vector<std::string> warnings)
      : source_(std::move(source)), warnings_(std::move(warnings)) {}

  std::vector<std::string> Warnings() const override { return warnings_; }

  absl::Status Restrict(const Linear& layer, SolverOptions& options) const override {
    options.scale_type = source_.tensors().at(layer.WeightName()).dtype;
    // transformers reads no zero points for experts.
    if (IsRoutedExpert(layer.name)) options.centred_zero_point = true;
    return absl::OkStatus();
  }

  Storage StorageOf(const PackedLayer& layer) const override {
    const auto& [linear, options] = layer;
    const int bits = StoredBits(options.levels);
    const int64_t groups = options.group_size == 0 ? 1 : linear.inputs / options.group_size;
    const int64_t words = linear.channels * PackedWords(linear.inputs, bits) +
                          (IsSymmetric(options) ? 0 : PackedWords(linear.channels, bits) * groups);
    const int64_t scale_bytes = linear.channels * groups * c10::elementSize(options.scale_type);
    constexpr int64_t kShapeBytes = 2 * sizeof(int64_t);
    return {absl::StrCat("int", bits), 4 * words + scale_bytes + kShapeBytes};
  }

  // Whole channels serve where no group fits.
  std::vector<LayerChoice> Candidates(int64_t inputs, int64_t group_size) const override {
    std::vector<LayerChoice> candidates = WholeBitCandidates(Grid::kUniform, inputs, group_size);
    if (!candidates.empty()) return candidates;
    for (int bits = 2; bits <= 8; ++bits) candidates.push_back({Grid::kUniform, 1 << bits});
    return candidates;
  }

  int64_t WeightFileBytes(const Layout& layout) const override {
    return SafetensorsBytes(*this, source_, layout);
  }

  int64_t OutputBytes(const Layout& layout) const override {
    int64_t bytes = ConfigOfFolder(source_, layout).dump(2).size();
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
      if (IsSymmetric(layer.options)) layer_of.erase(layer.linear.name + kZeroPointSuffix);
    }
    FolderContents contents{.config = ConfigOfFolder(source_, layout), .source = source_.folder()};
    for (const auto& entry : layer_of) contents.tensor_names.push_back(entry.first);
    TensorMap last_layer;  // A layer's tensors are asked for one after another.
    contents.read_tensor = [&](const std::string& name) -> absl::StatusOr<at::Tensor> {
      if (layer_of.at(name) == nullptr) return quantized.Read(name);
      if (!last_layer.contains(name)) {
        const PackedLayer& layer = *layer_of.at(name);
        ASSIGN_OR_RETURN(const QuantizedWeight weight, quantized.ReadPacked(layer.linear.name));
        ASSIGN_OR_RETURN(last_layer, Pack(layer, weight));
      }
      return last_layer.at(name);
    };
    return WriteModelFolder(contents, folder);
  }

 private:
  const Checkpoint source_;
  const std::vector<std::string> warnings_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Format>> OpenCompressedTensors(const Checkpoint& source,
                                                              const Model& model) {
  return std::make_unique<CompressedTensors>(source, WarningsFor(source, model));
}

}  // namespace beacon
