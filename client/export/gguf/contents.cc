#include "client/export/gguf/contents.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/tensor.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <numeric>
#include <utility>

#include "client/export/gguf/uniform_types.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

constexpr int64_t kRowsAtOnce = 1024;
constexpr int64_t kLeastBlock = 32;

TensorEntry EntryOf(const std::string& name, const std::vector<int64_t>& shape, uint32_t type) {
  const int64_t count = c10::multiply_integers(shape);
  const auto dtype = FloatTypeById(type);
  return {name, shape, type,
          dtype ? count * static_cast<int64_t>(c10::elementSize(*dtype))
                : TypeById(type)->BytesOf(count)};
}

absl::StatusOr<at::Tensor> EncodeSource(const QuantizedModel& quantized, const Mapping& mapping,
                                        const std::string& source, const PackedLayer* packed,
                                        uint32_t type_id) {
  if (packed != nullptr) {
    ASSIGN_OR_RETURN(const QuantizedWeight weight, quantized.ReadPacked(packed->linear.name));
    const BlockType& type = *TypeById(type_id);
    return mapping.Arrange(PackBlocks(type, InGridOf(type, weight, packed->options.levels)));
  }
  ASSIGN_OR_RETURN(const at::Tensor stored, quantized.Read(source));
  const at::Tensor values = mapping.Arrange(stored);
  if (const auto dtype = FloatTypeById(type_id)) return values.to(*dtype);
  std::vector<at::Tensor> parts = values.reshape({-1, mapping.shape.back()}).split(kRowsAtOnce);
  std::ranges::transform(parts, parts.begin(), RoundToQ8);
  return at::cat(parts);
}

// `packed` has an entry for each source, which is null unless the solver saw it.
absl::StatusOr<at::Tensor> Encode(const QuantizedModel& quantized, const Mapping& mapping,
                                  const std::vector<const PackedLayer*>& packed, uint32_t type) {
  at::Tensor stack;
  for (size_t i = 0; i < packed.size(); ++i) {
    const std::string& source = mapping.sources[i];
    const absl::StatusOr<at::Tensor> share =
        CatchExceptions([&] { return EncodeSource(quantized, mapping, source, packed[i], type); });
    if (!share.ok()) return About(source, share.status());
    if (packed.size() == 1) return *share;
    if (i == 0) stack = at::empty({std::ssize(packed), share->numel()}, share->options());
    stack[static_cast<int64_t>(i)].copy_(share->flatten());
  }
  return stack;
}

}  // namespace

Contents::Contents(Checkpoint source, const Decoder& decoder, const Architecture& architecture)
    : source_(std::move(source)), architecture_(architecture) {
  if (decoder.width % kLeastBlock == 0) {
    rounded_ = {decoder.embedding.WeightName(), decoder.head.name + ".weight"};
  }
  for (const Mapping& mapping : architecture.mappings) {
    const std::string& name = mapping.sources.front();
    if (mapping.runs) runs_[name] = mapping.shape.back() / mapping.runs().numel();
    if (mapping.change != Mapping::Change::kTransposeHeads) continue;
    transposed_.insert(name);
    if (mapping.shape[1] % kLeastBlock == 0 && mapping.shape[2] % kLeastBlock == 0) {
      rounded_.insert(name);
    }
  }
}

bool Contents::TakesBlocks(const Linear& layer) const {
  return !transposed_.contains(layer.WeightName()) &&
         (RunOf(layer) == layer.inputs || RunOf(layer) % kLeastBlock == 0);
}

int64_t Contents::RunOf(const Linear& layer) const {
  const auto found = runs_.find(layer.WeightName());
  return found == runs_.end() ? layer.inputs : found->second;
}

const BlockType* Contents::TypeOf(const Linear& layer, const SolverOptions& options) const {
  if (options.grid != Grid::kUniform) return TypeFor(options, layer.inputs);
  return SmallestType(options.levels, std::gcd(options.group_size, RunOf(layer)));
}

uint32_t Contents::TypeIdOf(const Mapping& mapping, const std::string& source,
                            const PackedLayer* packed) const {
  if (packed != nullptr) return TypeOf(packed->linear, packed->options)->id;
  if (IsRounded(source)) return gguf::TypeOf(Grid::kQ80).id;
  return FloatTypeId(mapping.needs_float32 ? at::kFloat : source_.tensors().at(source).dtype);
}

absl::StatusOr<std::vector<PlannedTensor>> Contents::List(const Layout& layout) const {
  std::vector<PlannedTensor> tensors;
  tensors.reserve(architecture_.network.divisors.size());
  for (const auto& [name, values] : architecture_.network.divisors) {
    tensors.push_back(
        {EntryOf(name, {std::ssize(values)}, FloatTypeId(at::kFloat)),
         [&values](const QuantizedModel&) { return at::tensor(at::ArrayRef(values)); }});
  }
  std::map<std::string, const PackedLayer*> present;
  for (const std::string& name : layout.kept) present[name] = nullptr;
  for (const PackedLayer& layer : layout.packed) present[layer.linear.name + ".weight"] = &layer;

  for (const Mapping& mapping : architecture_.mappings) {
    const std::string& first = mapping.sources.front();
    if (mapping.name == kHeadTensor && !present.contains(first)) continue;
    std::vector<const PackedLayer*> packed;
    uint32_t type = 0;
    for (const std::string& source : mapping.sources) {
      if (!present.contains(source)) return Invalid(source, " is missing");
      const PackedLayer* layer = packed.emplace_back(present.at(source));
      if (layer != nullptr && (mapping.needs_float32 || !TakesBlocks(layer->linear))) {
        return Invalid("GGUF cannot hold ", source, " quantized; leave it in float");
      }
      const uint32_t own = TypeIdOf(mapping, source, layer);
      if (packed.size() > 1 && own != type) {
        return Invalid(first, " and ", source, " would differ in type, but GGUF keeps them in one ",
                       "tensor; give all of a block's experts one setting");
      }
      type = own;
    }
    tensors.push_back({EntryOf(mapping.name, mapping.shape, type),
                       [&mapping, packed, type](const QuantizedModel& quantized) {
                         return Encode(quantized, mapping, packed, type);
                       }});
  }
  return tensors;
}

}  // namespace beacon::gguf
