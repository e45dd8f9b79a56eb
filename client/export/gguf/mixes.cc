// The rules are facts of llama.cpp's src/llama-quant.cpp, and a test holds them against its files.

#include "client/export/gguf/mixes.h"

#include <absl/strings/ascii.h>

#include <algorithm>
#include <cstdlib>
#include <tuple>
#include <utility>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/export/gguf/block_types.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

using enum Grid;

// A layer's place among those of its role.
struct Place {
  int64_t index;
  int64_t count;
  bool shares_heads;  // Four or more query heads share a key head.

  // The first and the last eighth, and every third between.
  bool IsFavoured() const {
    return index < count / 8 || index >= 7 * count / 8 || (index - count / 8) % 3 == 2;
  }
};

// The type of a raised layer; nothing where it keeps the base type.
using Raised = std::optional<Grid>;
using Rule = Raised (*)(Place);

Raised If(bool condition, Grid grid) { return condition ? Raised(grid) : std::nullopt; }
Raised Never(Place /*place*/) { return std::nullopt; }
template <Grid kGrid>
Raised Always(Place /*place*/) {
  return kGrid;
}
Raised Q6IfFavoured(Place place) { return If(place.IsFavoured(), kQ6K); }
Raised Q5IfShared(Place place) { return If(place.shares_heads, kQ5K); }

// Models of exactly eight experts have few attention weights for their size.
constexpr int64_t kMixtralExperts = 8;

}  // namespace

struct Mix::Rules {
  const char* name;
  const char* alias;
  uint32_t file_type;
  Grid base;
  Rule value = Never;
  Rule down = Never;
  Rule attention_output = Never;
  bool raises_mixtral_output = false;
};

namespace {

constexpr Mix::Rules kMixes[] = {
    {"Q2_K", "", 10, kQ2K, [](Place p) -> Raised { return p.shares_heads ? kQ4K : kQ3K; },
     Always<kQ3K>, Always<kQ3K>, true},
    {"Q3_K_S", "", 11, kQ3K, Never, Never, Never, true},
    {"Q3_K_M", "Q3_K", 12, kQ3K, [](Place p) -> Raised { return p.index < 2 ? kQ5K : kQ4K; },
     [](Place p) -> Raised { return p.index < p.count / 16 ? kQ5K : kQ4K; }, Always<kQ4K>, true},
    {"Q3_K_L", "", 13, kQ3K, Always<kQ5K>, Always<kQ5K>, Always<kQ5K>},
    {"Q4_K_S", "", 14, kQ4K, [](Place p) { return If(p.index < 4, kQ5K); },
     [](Place p) { return If(p.index < p.count / 8, kQ5K); }, Never, true},
    {"Q4_K_M", "Q4_K", 15, kQ4K, Q6IfFavoured, Q6IfFavoured, Never, true},
    {"Q5_K_S", "", 16, kQ5K},
    {"Q5_K_M", "Q5_K", 17, kQ5K, Q6IfFavoured, Q6IfFavoured},
    {"Q6_K", "", 18, kQ6K},
    {"IQ4_XS", "", 30, kIq4Xs, Q5IfShared, Never, Never, true},
    {"IQ4_NL", "", 25, kIq4Nl, Q5IfShared, Never, Never, true},
    {"Q4_0", "", 2, kQ40},
    {"Q4_1", "", 3, kQ41},
    {"Q5_0", "", 8, kQ50},
    {"Q5_1", "", 9, kQ51},
    {"Q8_0", "", 7, kQ80},
    {"Q2_0", "", 41, kQ20},
    {"TQ2_0", "", 37, kTq20},
};

// By the name that llama.cpp gives the tensor: a recurrence's input is an attn_qkv too.
bool MakesValues(Role role) {
  return role == Role::kValue || role == Role::kQueryKeyValue || role == Role::kRecurrenceInput;
}

int64_t BytesOf(std::optional<Grid> grid, int64_t weights) {
  return grid ? TypeOf(*grid).BytesOf(weights) : 2 * weights;
}

std::optional<Grid> NextSmaller(Grid grid, int64_t inputs) {
  constexpr int64_t kWeights = 256;
  for (const Grid other : {kQ6K, kQ5K, kQ50, kQ4K, kQ40, kIq4Xs, kQ3K, kQ2K}) {
    if (inputs % TraitsOf(other).Span() == 0 &&
        BytesOf(other, kWeights) < BytesOf(grid, kWeights)) {
      return other;
    }
  }
  return std::nullopt;
}

// The tensors that may pay, each as its layers: a block's experts share one. The attention's layers
// are small and sensitive, and are left alone.
std::vector<std::vector<const Linear*>> Payers(const Model& model) {
  std::map<std::tuple<int64_t, Role, bool>, std::vector<const Linear*>> tensors;
  for (const Block& block : model.blocks) {
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        if (layer.role == Role::kDown || layer.role == Role::kUp ||
            layer.role == Role::kRecurrenceInput || layer.role == Role::kHead) {
          tensors[{layer.block, layer.role, layer.expert >= 0}].push_back(&layer);
        }
      }
    }
  }
  std::vector<std::vector<const Linear*>> payers;
  payers.reserve(tensors.size());
  for (auto& [key, layers] : tensors) payers.push_back(std::move(layers));
  return payers;
}

}  // namespace

absl::StatusOr<Mix> Mix::Find(const std::string& name, bool pure, const Model& model,
                              const Checkpoint& source) {
  Mix mix;
  mix.name_ = absl::AsciiStrToUpper(name);
  mix.pure_ = pure;
  mix.rules_ = std::ranges::find_if(kMixes, [&](const Rules& rules) {
    return !name.empty() && (mix.name_ == rules.name || mix.name_ == rules.alias);
  });
  if (mix.rules_ == std::end(kMixes)) {
    std::string known;
    for (const Rules& rules : kMixes)
      absl::StrAppend(&known, known.empty() ? "" : ", ", rules.name);
    return Invalid("Beacon does not write the type '", name, "'; use one of ", known);
  }
  const Decoder& decoder = *model.decoder;
  mix.blocks_ = std::ssize(decoder.blocks);
  for (const DecoderBlock& block : decoder.blocks) {
    if (block.experts) mix.experts_ = block.experts->count;
    if (const auto* attention = std::get_if<Attention>(&block.mixer);
        attention != nullptr && mix.heads_sharing_ == 1) {
      mix.heads_sharing_ = attention->heads / attention->key_value_heads;
    }
  }
  mix.is_70b_ = mix.blocks_ == 80 && (decoder.gguf_name == "qwen2" ||
                                      (decoder.gguf_name == "llama" && mix.heads_sharing_ > 1));
  for (const Block& block : model.blocks) {
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        if (MakesValues(layer.role))
          mix.value_layers_.emplace(layer.name, mix.value_layers_.size());
      }
    }
  }
  if (!pure) mix.PayBack(mix.ExcessBytes(decoder, source), model);
  return mix;
}

int64_t Mix::TheirBytes(Linear layer, int64_t channels, int64_t inputs) const {
  layer.inputs = inputs;
  return BytesOf(GridOf(layer), channels * inputs);
}

// docs/gguf.md says why each of these differs.
int64_t Mix::ExcessBytes(const Decoder& decoder, const Checkpoint& source) const {
  int64_t bytes = 0;
  for (const DecoderBlock& block : decoder.blocks) {
    if (const auto* part = std::get_if<Recurrence>(&block.mixer)) {
      for (const Linear& small : {part->strength, part->decay}) {
        if (small.name.empty()) continue;
        bytes += source.tensors().at(small.WeightName()).bytes -
                 TheirBytes({}, small.channels, small.inputs);
      }
      const int64_t gates = part->fused ? part->value_heads * part->value_size : 0;
      bytes += TheirBytes(part->input, gates, decoder.width) - TheirBytes({}, gates, decoder.width);
    } else if (const auto* latent = std::get_if<LatentAttention>(&block.mixer)) {
      const int64_t rank = latent->key_value_rank;
      const bool is_rounded =
          rank % TypeOf(kQ80).weights() == 0 && latent->plain_size % TypeOf(kQ80).weights() == 0;
      bytes += (is_rounded ? BytesOf(kQ80, latent->key_value.channels * rank)
                           : source.tensors().at(latent->key_value.WeightName()).bytes) -
               TheirBytes({}, latent->heads * rank, latent->plain_size) -
               TheirBytes({}, latent->heads * latent->value_size, rank);
    }
  }
  return bytes;
}

// The finest type loses least by a step down, and the middle blocks less than the outer ones. The
// head goes last, unless nothing else can.
void Mix::PayBack(int64_t bytes, const Model& model) {
  if (bytes <= 0) return;
  auto payers = Payers(model);
  const auto smaller = [this](const Linear& layer) {
    const std::optional<Grid> grid = GridOf(layer);
    return grid ? NextSmaller(*grid, layer.inputs) : std::nullopt;
  };
  while (bytes > 0) {
    std::erase_if(payers, [&](const auto& layers) { return !smaller(*layers.front()); });
    if (payers.empty()) return;
    for (const Linear* layer : *std::ranges::min_element(payers, {}, [this](const auto& layers) {
           const Linear& first = *layers.front();
           return std::tuple(first.role == Role::kHead, -BytesOf(GridOf(first), 256),
                             std::abs(2 * first.block - blocks_));
         })) {
      const int64_t weights = layer->channels * layer->inputs;
      const Grid grid = smaller(*layer).value_or(kQ2K);
      bytes -= BytesOf(GridOf(*layer), weights) - BytesOf(grid, weights);
      lowered_[layer->name] = grid;
    }
  }
}

uint32_t Mix::file_type() const { return rules_->file_type; }
Grid Mix::base() const { return rules_->base; }

Grid Mix::WantedFor(const Linear& layer) const {
  const Grid base = rules_->base;
  if (layer.role == Role::kHead) return base == kQ80 ? kQ80 : kQ6K;
  if (layer.role == Role::kEmbedding) return base == kQ20 || base == kTq20 ? kQ4K : base;
  if (pure_) return base;

  const bool is_mixtral = experts_ == kMixtralExperts;
  const Place place{layer.block, blocks_, heads_sharing_ >= 4};
  if (is_mixtral && (MakesValues(layer.role) || layer.role == Role::kKey)) return kQ80;
  if (MakesValues(layer.role)) {
    const Grid grid =
        rules_->value({value_layers_.at(layer.name), std::ssize(value_layers_), place.shares_heads})
            .value_or(base);
    return is_70b_ && (grid == kQ3K || grid == kQ4K) ? kQ5K : grid;
  }
  if (layer.role == Role::kDown) return rules_->down(place).value_or(base);
  if (layer.role != Role::kAttentionOutput) return base;
  if (is_mixtral) return rules_->raises_mixtral_output ? kQ5K : base;
  return rules_->attention_output(place).value_or(base);
}

std::optional<Grid> Mix::GridOf(const Linear& layer) const {
  if (const auto found = lowered_.find(layer.name); found != lowered_.end()) return found->second;
  return FittingGrid(WantedFor(layer), layer.inputs);
}

std::optional<Grid> FittingGrid(Grid grid, int64_t inputs) {
  if (inputs % TraitsOf(grid).Span() == 0) return grid;
  const Grid other = grid == kIq4Xs ? kIq4Nl
                     : grid == kQ4K ? kQ50
                     : grid == kQ5K ? kQ51
                     : grid == kQ6K ? kQ80
                                    : kQ40;
  return If(inputs % TraitsOf(other).Span() == 0, other);
}

}  // namespace beacon::gguf
