#include <ATen/ops/cat.h>
#include <absl/strings/str_format.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <map>
#include <utility>

#include "client/export/format.h"
#include "client/export/gguf/architecture.h"
#include "client/export/gguf/container.h"
#include "client/export/gguf/uniform_types.h"
#include "client/export/gguf/vocabulary.h"
#include "common/method.h"
#include "common/status.h"

namespace beacon {
namespace gguf {
namespace {

constexpr int64_t kRowsAtOnce = 1024;

const BlockType& TypeOf(const PackedLayer& layer) {
  return *TypeFor(layer.options, layer.linear.inputs);
}

const BlockType& Q8Type() { return gguf::TypeOf(Grid::kQ80); }

uint32_t FloatTypeId(c10::ScalarType type) {
  return type == at::kHalf ? 1 : type == at::kBFloat16 ? 30 : 0;
}

// The file's tensors, and where each one's values come from.
struct Contents {
  struct Origin {
    std::string name;  // In the checkpoint; empty for the rope's divisors.
    const PackedLayer* packed = nullptr;
  };
  std::vector<TensorEntry> entries;
  std::vector<Origin> origins;
};

class GgufFormat : public Format {
 public:
  GgufFormat(Checkpoint source, Model model, Keys keys, Architecture architecture)
      : source_(std::move(source)),
        model_(std::move(model)),
        keys_(std::move(keys)),
        architecture_(std::move(architecture)) {}

  std::vector<std::string> Warnings() const override { return architecture_.warnings; }

  absl::Status Restrict(const Linear& layer, SolverOptions& options) const override {
    const BlockType* type = TypeFor(options, layer.inputs);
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
    const BlockType& type = *TypeFor(options, layer.inputs);
    if (type.levels() == options.levels && TraitsOf(options.method).takes_groups) {
      options = WithGrid(options, type.grid);
    }
  }

  bool FusesLayers() const override { return false; }

  Storage StorageOf(const PackedLayer& layer) const override {
    const BlockType& type = TypeOf(layer);
    Storage storage{type.name(), type.BytesOf(layer.linear.channels * layer.linear.inputs)};
    const BlockType& least = *SmallestType(layer.options.levels, 256);
    if (layer.options.grid == Grid::kUniform && least.BytesOf(256) < type.BytesOf(256)) {
      storage.warning = absl::StrFormat(
          "stored as %s, %.2f bits per weight, because %s needs %s that is a multiple of 256",
          type.name(), 8.0 * type.bytes / type.weights(), least.name(),
          layer.linear.inputs % 256 == 0 ? "a group size" : "a width");
    }
    return storage;
  }

  std::string TypeOfUnsolved(const std::string& tensor) const override {
    return IsRounded(tensor) ? Q8Type().name() : "float";
  }

  int64_t OutputBytes(const Layout& layout) const override {
    return FileBytes(KeysFor(layout), List(layout).entries);
  }

  absl::Status Write(const Layout& layout, const QuantizedModel& quantized,
                     const std::filesystem::path& folder) const override {
    const Contents contents = List(layout);
    const std::string name = layout.mix.empty() ? "model" : ModelName(source_) + "-" + layout.mix;
    return WriteContainer(folder / (name + ".gguf"), KeysFor(layout), contents.entries,
                          [&](size_t i) { return Read(quantized, contents.origins[i]); });
  }

 private:
  // The embeddings, and a head that the solver does not see.
  bool IsRounded(const std::string& tensor) const {
    return (tensor == "model.embed_tokens.weight" || tensor == "lm_head.weight") &&
           model_.width % Q8Type().weights() == 0;
  }

  Keys KeysFor(const Layout& layout) const {
    std::map<uint32_t, int64_t> weights_by_type;
    for (const PackedLayer& layer : layout.packed) {
      weights_by_type[TypeOf(layer).file_type] += layer.linear.channels * layer.linear.inputs;
    }
    const auto weights = [](const auto& entry) { return entry.second; };
    Keys keys = keys_;
    keys.Add("general.file_type",
             layout.mix.empty() ? std::ranges::max_element(weights_by_type, {}, weights)->first
                                : layout.mix_file_type);
    return keys;
  }

  // llama.cpp refuses a tensor that it does not know, so only the architecture's own are listed.
  Contents List(const Layout& layout) const {
    Contents contents;
    const auto add = [&](TensorEntry entry, Contents::Origin origin) {
      contents.entries.push_back(std::move(entry));
      contents.origins.push_back(std::move(origin));
    };
    if (const at::Tensor& divisors = architecture_.rope_divisors; divisors.defined()) {
      add({"rope_freqs.weight", divisors.sizes().vec(), 0, static_cast<int64_t>(divisors.nbytes())},
          {});
    }
    for (const std::string& name : layout.kept) {
      const auto reads = [&](const Block& block) { return block.tensors.contains(name); };
      if (std::ranges::none_of(model_.blocks, reads)) continue;
      const TensorInfo& info = source_.tensors().at(name);
      const int64_t count = c10::multiply_integers(info.shape);
      if (IsRounded(name)) {
        add({TensorName(name), info.shape, Q8Type().id, Q8Type().BytesOf(count)}, {name});
      } else if (info.shape.size() == 1) {
        add({TensorName(name), info.shape, FloatTypeId(at::kFloat), 4 * count}, {name});
      } else {
        add({TensorName(name), info.shape, FloatTypeId(info.dtype), info.bytes}, {name});
      }
    }
    for (const PackedLayer& layer : layout.packed) {
      const std::string name = layer.linear.name + ".weight";
      add({TensorName(name),
           {layer.linear.channels, layer.linear.inputs},
           TypeOf(layer).id,
           StorageOf(layer).bytes},
          {name, &layer});
    }
    return contents;
  }

  absl::StatusOr<at::Tensor> Encode(const QuantizedModel& quantized,
                                    const Contents::Origin& origin) const {
    if (const PackedLayer* layer = origin.packed) {
      ASSIGN_OR_RETURN(const QuantizedWeight weight, quantized.ReadPacked(layer->linear.name));
      const BlockType& type = TypeOf(*layer);
      return PackBlocks(type, InGridOf(type, weight, layer->options.levels));
    }
    ASSIGN_OR_RETURN(const at::Tensor tensor, quantized.Read(origin.name));
    if (!IsRounded(origin.name)) return tensor.dim() == 1 ? tensor.to(at::kFloat) : tensor;
    std::vector<at::Tensor> parts = tensor.split(kRowsAtOnce);
    std::ranges::transform(parts, parts.begin(), RoundToQ8);
    return at::cat(parts);
  }

  absl::StatusOr<at::Tensor> Read(const QuantizedModel& quantized,
                                  const Contents::Origin& origin) const {
    if (origin.name.empty()) return architecture_.rope_divisors;
    const absl::StatusOr<at::Tensor> rows =
        CatchExceptions([&] { return Encode(quantized, origin); });
    if (!rows.ok()) return About(origin.name, rows.status());
    const int64_t head_size = architecture_.interleaved_head_size;
    const bool is_rotated = origin.name.find(".q_proj.") != std::string::npos ||
                            origin.name.find(".k_proj.") != std::string::npos;
    if (head_size == 0 || !is_rotated) return *rows;
    return rows->unflatten(0, {-1, 2, head_size / 2}).transpose(1, 2).contiguous();
  }

  const Checkpoint source_;
  const Model model_;
  const Keys keys_;
  const Architecture architecture_;
};

}  // namespace
}  // namespace gguf

absl::StatusOr<std::unique_ptr<Format>> OpenGguf(const Checkpoint& source, const Model& model) {
  gguf::Keys keys;
  ASSIGN_OR_RETURN(gguf::Architecture architecture,
                   gguf::AddArchitecture(model, source.config(), keys));
  keys.Add("general.name", ModelName(source));
  keys.Add("general.quantization_version", uint32_t{2});
  RETURN_IF_ERROR(gguf::AddVocabulary(source.folder(), model.classes, keys));
  return std::make_unique<gguf::GgufFormat>(source, model, std::move(keys),
                                            std::move(architecture));
}

}  // namespace beacon
