#include "client/models/vit.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <absl/strings/str_cat.h>

#include <cmath>

namespace beacon {
namespace {

constexpr int64_t kColours = 3;

Norm AddLayerNorm(Block& block, const Vit& vit, const std::string& name) {
  if (name.empty()) return {};
  return AddNorm(block, {Norm::Kind::kLayer, name, vit.norm_epsilon}, vit.width);
}

int64_t Patches(const Vit& vit) {
  return (vit.image[0] / vit.patch[0]) * (vit.image[1] / vit.patch[1]);
}

// A convolution whose stride is its size is a linear layer on the flattened patches.
Block EmbeddingBlock(const Vit& vit) {
  const VitNames& names = vit.names;
  Block block{.name = names.patch_projection};
  const Linear projection = AddLinear(
      block, {block.name, vit.width, kColours * vit.patch[0] * vit.patch[1], vit.patch_bias});
  block.tensors[projection.WeightName()] = {vit.width, kColours, vit.patch[0], vit.patch[1]};
  for (const std::string& token : names.leading_tokens) block.tensors[token] = {1, 1, vit.width};
  const int64_t leading = vit.leading_positions ? std::ssize(names.leading_tokens) : 0;
  block.tensors[names.positions] = {1, leading + Patches(vit), vit.width};
  const Norm norm = AddLayerNorm(block, vit, names.embedding_norm);

  block.start = [patch = vit.patch](const Weights&, const at::Tensor& images) {
    // [batch, colour, row, column, y, x] to [batch, (row, column), (colour, y, x)].
    const at::Tensor tiles = images.unfold(2, patch[0], patch[0]).unfold(3, patch[1], patch[1]);
    return Activations{.input = tiles.permute({0, 2, 3, 1, 4, 5}).flatten(3).flatten(1, 2)};
  };
  const auto finish = [=](const Weights& weights, const at::Tensor&, const Outputs& patches) {
    const at::Tensor& positions = weights.at(names.positions);
    Outputs tokens;
    for (const std::string& token : names.leading_tokens) {
      tokens.push_back(weights.at(token).expand({patches[0].size(0), -1, -1}));
    }
    tokens.push_back(patches[0]);
    at::Tensor x = at::cat(tokens, 1);
    x.slice(1, x.size(1) - positions.size(1)).add_(positions);
    return Activations{norm(weights, x)};
  };
  block.steps = {{{projection}, finish}};
  return block;
}

// Adds a branch to the residual stream, through LayerScale if there is a `gain`.
at::Tensor Join(const Weights& weights, const std::string& gain, const at::Tensor& residual,
                const at::Tensor& branch) {
  if (gain.empty()) return residual + branch;
  return residual.addcmul(branch, weights.at(gain).to(branch.scalar_type()));
}

Block EncoderBlock(const Vit& vit, int64_t index) {
  const VitNames& names = vit.names;
  Block block{.name = absl::StrCat(names.blocks, index)};
  const auto inside = [&](const std::string& name) { return block.name + "." + name; };
  const auto add_gain = [&](const std::string& name) {
    if (name.empty()) return name;
    block.tensors[inside(name)] = {vit.width};
    return inside(name);
  };
  const Norm attention_norm = AddLayerNorm(block, vit, inside(names.attention_norm));
  const Norm mlp_norm = AddLayerNorm(block, vit, inside(names.mlp_norm));
  const std::string attention_gain = add_gain(names.attention_gain);
  const std::string mlp_gain = add_gain(names.mlp_gain);
  std::vector<Linear> qkv;
  qkv.reserve(names.qkv.size());
  for (const std::string& name : names.qkv) {
    qkv.push_back(AddLinear(
        block, {inside(name), 3 * vit.width / std::ssize(names.qkv), vit.width, vit.qkv_bias}));
  }

  block.start = [=](const Weights& weights, const at::Tensor& x) {
    return Activations{x, attention_norm(weights, x)};
  };
  block.steps = {
      {qkv,
       [heads = vit.heads](const Weights&, const at::Tensor& residual, const Outputs& outputs) {
         Outputs parts = outputs.size() == 1 ? outputs[0].chunk(3, 2) : outputs;
         for (at::Tensor& part : parts) part = SplitHeads(part, heads);
         const double scale = 1 / std::sqrt(parts[0].size(3));
         return Activations{residual, Attend(parts[0], parts[1], parts[2], {.scale = scale})};
       }},
      {{AddLinear(block, {inside(names.attention_output), vit.width, vit.width, true})},
       [=](const Weights& weights, const at::Tensor& residual, const Outputs& outputs) {
         const at::Tensor x = Join(weights, attention_gain, residual, outputs[0]);
         return Activations{x, mlp_norm(weights, x)};
       },
       attention_gain.empty() ? 1.0 : 0.0},
      {{AddLinear(block, {inside(names.mlp_input), vit.mlp_width, vit.width, true})},
       [bend = vit.nonlinearity](const Weights&, const at::Tensor& residual,
                                 const Outputs& outputs) {
         return Activations{residual, Activate(bend, outputs[0])};
       }},
      {{AddLinear(block, {inside(names.mlp_output), vit.width, vit.mlp_width, true})},
       [=](const Weights& weights, const at::Tensor& residual, const Outputs& outputs) {
         return Activations{Join(weights, mlp_gain, residual, outputs[0])};
       },
       mlp_gain.empty() ? 1.0 : 0.0},
  };
  return block;
}

Block HeadBlock(const Vit& vit) {
  const std::vector<std::string>& heads = vit.names.heads;
  Block block{.name = heads[0]};
  const Norm norm = AddLayerNorm(block, vit, vit.names.final_norm);
  const bool distilled = heads.size() == 2;
  const bool mean_pool = vit.mean_pool;
  // With two heads, `residual` carries the distillation token and then the first head's logits.
  block.start = [=](const Weights& weights, const at::Tensor& x) {
    const at::Tensor first = mean_pool ? x.slice(1, 1).mean(1, true) : x.narrow(1, 0, 1);
    return Activations{distilled ? norm(weights, x.narrow(1, 1, 1)) : at::Tensor(),
                       norm(weights, first)};
  };
  block.steps.push_back({{AddLinear(block, {heads[0], vit.classes, vit.width, true})},
                         [](const Weights&, const at::Tensor& token, const Outputs& logits) {
                           return Activations{logits[0], token};
                         }});
  if (distilled) {
    block.steps.push_back({{AddLinear(block, {heads[1], vit.classes, vit.width, true})},
                           [](const Weights&, const at::Tensor& first, const Outputs& logits) {
                             return Activations{(first + logits[0]) / 2};
                           }});
  }
  return block;
}

}  // namespace

Model BuildVit(const Vit& vit, const Config& config) {
  if (Patches(vit) == 0) config.Refuse("patch_size", "a patch must fit in the image");
  const int64_t leading = std::ssize(vit.names.leading_tokens);
  Model model{.modality = Modality::kImage,
              .width = vit.width,
              .heads = vit.heads,
              .classes = vit.classes,
              .max_tokens = leading + Patches(vit),
              .class_tokens = vit.mean_pool ? 0 : leading,
              .image_height = vit.image[0],
              .image_width = vit.image[1],
              .vit = std::make_shared<const Vit>(vit)};
  model.blocks.push_back(EmbeddingBlock(vit));
  for (int64_t i = 0; i < vit.depth; ++i) model.blocks.push_back(EncoderBlock(vit, i));
  model.blocks.push_back(HeadBlock(vit));
  return model;
}

std::span<const Block> EncoderBlocks(const Model& model) {
  return std::span(model.blocks).subspan(1, model.vit->depth);
}

}  // namespace beacon
