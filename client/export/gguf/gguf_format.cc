#include <absl/strings/str_format.h>

#include <algorithm>
#include <map>
#include <utility>

#include "client/export/format.h"
#include "client/export/gguf/architecture.h"
#include "client/export/gguf/container.h"
#include "client/export/gguf/contents.h"
#include "client/export/gguf/uniform_types.h"
#include "client/export/gguf/vocabulary.h"
#include "client/export/model_folder.h"
#include "client/models/decoder.h"
#include "common/method.h"
#include "common/status.h"

namespace beacon {
namespace gguf {
namespace {

class GgufFormat : public Format {
 public:
  GgufFormat(const Checkpoint& source, const Decoder& decoder, Keys keys, Architecture architecture)
      : name_(ModelName(source)),
        keys_(std::move(keys)),
        architecture_(std::move(architecture)),
        contents_(source, decoder, architecture_) {}

  std::vector<std::string> Warnings() const override { return architecture_.warnings; }

  bool Solves(const Linear& layer) const override { return contents_.TakesBlocks(layer); }

  absl::Status Restrict(const Linear& layer, SolverOptions& options) const override {
    if (const int64_t span = TraitsOf(options.grid).Span();
        span > 0 && contents_.RunOf(layer) % span != 0 && layer.inputs % span == 0) {
      options = WithGrid(options, options.levels <= 16   ? Grid::kIq4Nl
                                  : options.levels <= 32 ? Grid::kQ50
                                                         : Grid::kQ80);
    }
    const BlockType* type = contents_.TypeOf(layer, options);
    if (type == nullptr) {
      return Invalid("GGUF's blocks need a multiple of 32 weights, and ",
                     options.group_size > 0 ? "a group has " : "a channel has ",
                     options.group_size > 0 ? options.group_size : layer.inputs,
                     "; change --group-size, or --exclude the layer");
    }
    options.scale_type = at::kHalf;
    options.centred_zero_point = NeedsCentredGrid(*type, options.levels);
    return absl::OkStatus();
  }

  void Refine(const Linear& layer, SolverOptions& options) const override {
    const BlockType& type = *contents_.TypeOf(layer, options);
    if (type.levels() == options.levels && TraitsOf(options.method).takes_groups) {
      options = WithGrid(options, type.grid);
    }
  }

  bool FusesLayers() const override { return false; }

  absl::Status Check(const Layout& layout) const override {
    ASSIGN_OR_RETURN(const auto tensors, contents_.List(layout));
    const auto is_head = [](const PlannedTensor& tensor) {
      return tensor.entry.name == kHeadTensor;
    };
    return architecture_.CheckHead(std::ranges::any_of(tensors, is_head));
  }

  Storage StorageOf(const PackedLayer& layer) const override {
    const auto& [linear, options] = layer;
    const BlockType& type = *contents_.TypeOf(linear, options);
    Storage storage{type.name(), type.BytesOf(linear.channels * linear.inputs)};
    const BlockType& least = *SmallestType(options.levels, 256);
    if (const int64_t run = contents_.RunOf(linear); run < linear.inputs && run % 256 != 0) {
      storage.warning = absl::StrFormat(
          "stored as %s, because llama.cpp reorders its inputs in runs of %d", type.name(), run);
    } else if (options.grid == Grid::kUniform && least.BytesOf(256) < type.BytesOf(256)) {
      storage.warning = absl::StrFormat(
          "stored as %s, %.2f bits per weight, because %s needs %s that is a multiple of 256",
          type.name(), 8.0 * type.bytes / type.weights(), least.name(),
          linear.inputs % 256 == 0 ? "a group size" : "a width");
    }
    return storage;
  }

  std::string TypeOfUnsolved(const std::string& tensor) const override {
    return contents_.IsRounded(tensor) ? TypeOf(Grid::kQ80).name() : "float";
  }

  std::vector<LayerChoice> Candidates(int64_t inputs, int64_t /*group_size*/) const override {
    using enum Grid;
    const auto grids = inputs % TraitsOf(kQ4K).Span() == 0
                           ? std::vector{kQ2K, kQ3K, kIq4Xs, kQ4K, kQ5K, kQ6K, kQ80}
                           : std::vector{kQ40, kIq4Nl, kQ41, kQ50, kQ51, kQ80};
    std::vector<LayerChoice> candidates;
    for (const Grid grid : grids) {
      const GridTraits& traits = TraitsOf(grid);
      if (inputs % traits.Span() == 0) {
        candidates.push_back({grid, traits.levels, traits.group_size});
      }
    }
    return candidates;
  }

  int64_t WeightFileBytes(const Layout& layout) const override { return OutputBytes(layout); }
  int64_t Alignment() const override { return kAlignment; }

  // 0 for a layout that Check refuses.
  int64_t OutputBytes(const Layout& layout) const override {
    const auto tensors = contents_.List(layout);
    return tensors.ok() ? FileBytes(KeysFor(layout), EntriesOf(*tensors)) : 0;
  }

  absl::Status Write(const Layout& layout, const QuantizedModel& quantized,
                     const std::filesystem::path& folder) const override {
    RETURN_IF_ERROR(Check(layout));
    ASSIGN_OR_RETURN(const auto tensors, contents_.List(layout));
    const std::string name = layout.mix.empty() ? "model" : name_ + "-" + layout.mix;
    return WriteContainer(folder / (name + ".gguf"), KeysFor(layout), EntriesOf(tensors),
                          [&](size_t i) { return tensors[i].encode(quantized); });
  }

 private:
  static std::vector<TensorEntry> EntriesOf(const std::vector<PlannedTensor>& tensors) {
    std::vector<TensorEntry> entries(tensors.size());
    std::ranges::transform(tensors, entries.begin(), &PlannedTensor::entry);
    return entries;
  }

  Keys KeysFor(const Layout& layout) const {
    std::map<uint32_t, int64_t> weights_by_type;
    for (const auto& [linear, options] : layout.packed) {
      weights_by_type[contents_.TypeOf(linear, options)->file_type] +=
          linear.channels * linear.inputs;
    }
    uint32_t file_type = layout.mix_file_type;
    if (layout.mix.empty() && !weights_by_type.empty()) {
      const auto weights = [](const auto& entry) { return entry.second; };
      file_type = std::ranges::max_element(weights_by_type, {}, weights)->first;
    }
    Keys keys = keys_;
    keys.Add("general.file_type", file_type);
    return keys;
  }

  const std::string name_;
  const Keys keys_;
  const Architecture architecture_;
  const Contents contents_;
};

}  // namespace
}  // namespace gguf

absl::StatusOr<std::unique_ptr<Format>> OpenGguf(const Checkpoint& source, const Model& model) {
  ASSIGN_OR_RETURN(gguf::Architecture architecture,
                   gguf::DescribeArchitecture(model, source.config()));
  gguf::Keys keys;
  architecture.AddTo(keys);
  keys.Add("general.quantization_version", uint32_t{2});
  std::vector<std::string>& warnings = architecture.warnings;
  RETURN_IF_ERROR(
      gguf::AddVocabulary(source.folder(), ModelName(source), model.classes, keys, warnings));
  // llama.cpp refuses a file with a tensor that it does not know.
  NameOtherTensors(source, model, warnings);
  NameOtherWeightFiles(source, warnings);
  return std::make_unique<gguf::GgufFormat>(source, *model.decoder, std::move(keys),
                                            std::move(architecture));
}

}  // namespace beacon
