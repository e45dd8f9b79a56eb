// A norm with no gain does not notice a rotation of its input: an RMS norm any, and a layer norm
// one that keeps the mean.

#include "client/pipeline/rotation.h"

#include <algorithm>
#include <utility>

#include "client/models/decoder.h"
#include "client/models/vit.h"
#include "client/pipeline/basis.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

std::string NoteOnValueHeads(const std::string& obstacle) {
  return absl::StrCat("only the value heads are rotated, and not the residual stream, as ",
                      obstacle, "; adapters made for the source no longer fit");
}

// Attention mixes tokens, and never a value head's features. Returns whether the block allows it.
bool TurnValueHeads(const DecoderBlock& block, BasisChange& changes) {
  if (const auto* latent = std::get_if<LatentAttention>(&block.mixer)) {
    changes.Outputs(latent->key_value,
                    {latent->value_size, latent->plain_size + latent->value_size});
    changes.Inputs(latent->output, {latent->value_size});
    return true;
  }
  const auto* attention = std::get_if<Attention>(&block.mixer);
  if (attention == nullptr || attention->gated || attention->value_norm.kind != Norm::Kind::kNone) {
    return false;
  }
  const Linear& values = attention->fused.name.empty() ? attention->value : attention->fused;
  if (values.name.empty()) return false;
  const int64_t size = attention->head_size;
  changes.Outputs(values, {size, size, values.channels - attention->key_value_heads * size});
  changes.Inputs(attention->output, {size});
  return true;
}

void TurnStream(const Decoder& decoder, BasisChange& changes) {
  const Turn stream{decoder.width};
  changes.Inputs(decoder.embedding, stream);
  changes.Inputs(decoder.head, stream, decoder.final_norm);
  for (const DecoderBlock& block : decoder.blocks) {
    const StreamUse use = UseOfStream(block);
    for (const auto& [norm, layers] : use.readings) {
      for (const Linear& layer : layers) changes.Inputs(layer, stream, norm);
    }
    for (const Linear& layer : use.writers) changes.Outputs(layer, stream);
  }
}

// Empty if nothing does.
std::string WhatFixesTheStream(const Decoder& decoder, bool keeps_tower) {
  if (!std::ranges::all_of(decoder.blocks, [](const DecoderBlock& block) {
        return UseOfStream(block).is_rotatable;
      })) {
    return "this family has norms after its branches";
  }
  return keeps_tower && !decoder.wrapper.empty() ? "the vision tower writes to it" : "";
}

absl::StatusOr<Rotated> RotateDecoder(const Checkpoint& source, const Decoder& decoder,
                                      bool keeps_tower) {
  BasisChange changes(source);
  bool turns_heads = false;
  for (const DecoderBlock& block : decoder.blocks) turns_heads |= TurnValueHeads(block, changes);

  if (const std::string obstacle = WhatFixesTheStream(decoder, keeps_tower); !obstacle.empty()) {
    if (!turns_heads) {
      return Invalid("--rotate can turn neither this model's value heads, which are gated or ",
                     "normed, nor its residual stream, as ", obstacle, "; leave it out");
    }
    return Rotated{std::move(changes).Take(), NoteOnValueHeads(obstacle)};
  }
  TurnStream(decoder, changes);
  Rotated rotated{std::move(changes).Take(),
                  "the model is rotated, so adapters, prediction heads and vision projectors made "
                  "for the source no longer fit it"};
  Json config = source.config();
  config["tie_word_embeddings"] = false;
  if (Member(config, "text_config").is_object())
    config["text_config"]["tie_word_embeddings"] = false;
  rotated.source.set_config(std::move(config));
  if (!decoder.head.tied_to.empty()) {
    absl::StrAppend(&rotated.note, "; its head is no longer tied, which adds ",
                    FormatBytes(source.tensors().at(decoder.head.tied_to).bytes),
                    " unless it is quantized");
  }
  return rotated;
}

Norm LayerNorm(const std::string& name) { return {Norm::Kind::kLayer, name}; }

void TurnStream(const Model& model, BasisChange& changes) {
  const VitNames& names = model.vit->names;
  const Turn stream{.size = model.width, .keeps_mean = true};
  changes.Outputs(model.blocks.front().steps.front().layers.front(), stream);
  for (const std::string& token : names.leading_tokens) changes.LastAxis(token, stream);
  changes.LastAxis(names.positions, stream);
  for (const Block& block : EncoderBlocks(model)) {
    const auto inside = [&](const std::string& name) {
      return name.empty() ? name : block.name + "." + name;
    };
    for (const Linear& layer : block.steps[kQkvStep].layers) {
      changes.Inputs(layer, stream, LayerNorm(inside(names.attention_norm)));
    }
    changes.Outputs(block.steps[kAttentionOutputStep].layers[0], stream,
                    inside(names.attention_gain));
    changes.Inputs(block.steps[kMlpInputStep].layers[0], stream, LayerNorm(inside(names.mlp_norm)));
    changes.Outputs(block.steps[kMlpOutputStep].layers[0], stream, inside(names.mlp_gain));
  }
  for (const Step& head : model.blocks.back().steps) {
    changes.Inputs(head.layers[0], stream, LayerNorm(names.final_norm));
  }
}

Rotated RotateVit(const Checkpoint& source, const Model& model) {
  BasisChange changes(source);
  const int64_t size = model.width / model.heads;
  for (const Block& block : EncoderBlocks(model)) {
    const Linear& values = block.steps[kQkvStep].layers.back();
    changes.Outputs(values, {size, size, values.channels - model.width});
    changes.Inputs(block.steps[kAttentionOutputStep].layers[0], {size});
  }
  if (!model.vit->names.embedding_norm.empty()) {
    return {std::move(changes).Take(), NoteOnValueHeads("a norm writes the embeddings to it")};
  }
  if (!model.vit->qkv_bias) {
    return {std::move(changes).Take(),
            NoteOnValueHeads("q, k and v have no bias to take their norm's")};
  }
  TurnStream(model, changes);
  return {std::move(changes).Take(),
          "the model is rotated, so its features change, and adapters and other heads made for the "
          "source no longer fit it"};
}

}  // namespace

absl::StatusOr<Rotated> Rotate(const Checkpoint& source, const Model& model, bool keeps_tower) {
  if (model.modality == Modality::kImage) return RotateVit(source, model);
  return RotateDecoder(source, *model.decoder, keeps_tower);
}

}  // namespace beacon
