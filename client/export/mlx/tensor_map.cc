#include "client/export/mlx/tensor_map.h"

#include <absl/strings/str_cat.h>

#include <map>
#include <utility>
#include <variant>

#include "client/checkpoint/tensor_names.h"
#include "client/models/decoder.h"

namespace beacon::mlx {
namespace {

// The tensors that mlx-lm's Qwen3-Next and Qwen3.5 want in a form of their own.
std::map<std::string, Mapping::Change> ChangesOf(const Decoder& decoder) {
  std::map<std::string, Mapping::Change> changes;
  std::vector<Norm> norms = {decoder.final_norm};
  for (const DecoderBlock& block : decoder.blocks) {
    norms.insert(norms.end(), {block.before_mixer, block.before_mlp});
    if (const auto* part = std::get_if<Attention>(&block.mixer)) {
      norms.insert(norms.end(), {part->query_norm, part->key_norm});
    } else if (const auto* recurrence = std::get_if<Recurrence>(&block.mixer)) {
      changes[recurrence->convolution] = Mapping::Change::kSwapLastAxes;
    }
  }
  // mlx-lm's Gemma adds the one as it runs.
  if (decoder.model_type.starts_with("gemma")) return changes;
  for (const Norm& norm : norms) {
    if (norm.kind != Norm::Kind::kRmsPlusOne) continue;
    changes[norm.name + ".weight"] = Mapping::Change::kPlusOne;
  }
  return changes;
}

// Takes the experts' matrices out of `tensors`.
void StackExperts(const Experts& experts, std::map<std::string, std::vector<int64_t>>& tensors,
                  std::vector<Mapping>& mappings) {
  // MODULE.E.NAME
  std::string module = experts.all.front().down.name;
  module = ModuleOf(ModuleOf(module));
  const bool is_gemma = !experts.router_gain.empty();
  module = is_gemma ? module + ".switch_glu" : ModuleOf(module) + ".switch_mlp";
  for (const auto& [name, member] :
       {std::pair{"gate", &Mlp::gate}, {"up", &Mlp::up}, {"down", &Mlp::down}}) {
    Mapping stack{.name = absl::StrCat(module, ".", name, "_proj.weight"), .is_stack = true};
    for (const Mlp& expert : experts.all) {
      stack.sources.push_back((expert.*member).WeightName());
      stack.shape = tensors.extract(stack.sources.back()).mapped();
    }
    mappings.push_back(std::move(stack));
  }
}

}  // namespace

std::vector<Mapping> MapTensors(const Model& model) {
  const Decoder& decoder = *model.decoder;
  const auto changes = ChangesOf(decoder);
  const std::string head = decoder.head.name + ".weight";
  std::vector<Mapping> mappings;
  for (size_t i = 0; i < model.blocks.size(); ++i) {
    auto tensors = model.blocks[i].tensors;
    if (i + 1 == model.blocks.size()) {
      tensors.erase(decoder.head.WeightName());
      tensors[head] = {decoder.vocabulary, decoder.width};
    } else if (i > 0 && decoder.blocks[i - 1].experts) {
      StackExperts(*decoder.blocks[i - 1].experts, tensors, mappings);
    }
    for (const auto& [name, shape] : tensors) {
      mappings.push_back({name, shape, {name}});
      if (changes.contains(name)) mappings.back().change = changes.at(name);
    }
  }
  // mlx-lm has Qwen3.5 only as a wrapper, and its settings for a layer go by the name in that.
  const char* wrapper = decoder.model_type.starts_with("qwen3_5") ? kInWrapper : "";
  for (Mapping& mapping : mappings) {
    mapping.name = mapping.name == head ? absl::StrCat(wrapper, "lm_head.weight")
                                        : absl::StrCat(wrapper, "model.",
                                                       mapping.name.substr(decoder.prefix.size()));
  }
  return mappings;
}

}  // namespace beacon::mlx
