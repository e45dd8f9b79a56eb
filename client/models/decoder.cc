#include "client/models/decoder.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/embedding.h>

#include <memory>
#include <utility>

#include "client/models/completion.h"
#include "client/models/feed_forward.h"
#include "client/models/mixer.h"

namespace beacon {
namespace {

bool IsAbsent(const Norm& norm) { return norm.kind == Norm::Kind::kNone; }

const Linear& OutputOfMixer(const DecoderBlock& block) {
  return std::visit([](const auto& part) -> const Linear& { return part.output; }, block.mixer);
}

std::vector<Linear> ReadersOf(const Attention& part) {
  return {part.query, part.key, part.value, part.fused};
}

std::vector<Linear> ReadersOf(const LatentAttention& part) {
  return {part.query_rank > 0 ? part.query_latent : part.query, part.key_value_latent};
}

std::vector<Linear> ReadersOf(const Recurrence& part) {
  return {part.input, part.gate, part.strength, part.decay};
}

Block EmbeddingBlock(const Decoder& decoder) {
  Block block{.name = decoder.embedding.name, .tables = {decoder.embedding}};
  block.start = [name = AddLinear(block, decoder.embedding).WeightName(),
                 scale = decoder.embedding_scale](const Weights& weights, const at::Tensor& ids) {
    const at::Tensor rows = at::embedding(weights.at(name), ids);
    return Activations{scale == 1 ? rows : rows * scale};
  };
  return block;
}

Block MiddleBlock(const Decoder& decoder, const std::shared_ptr<const DecoderBlock>& parts) {
  Block block{.name = parts->name};
  for (const Norm* norm :
       {&parts->before_mixer, &parts->after_mixer, &parts->before_mlp, &parts->after_mlp}) {
    AddNorm(block, *norm, decoder.width);
  }
  block.start = [parts](const Weights& weights, const at::Tensor& x) {
    return Activations{x, parts->before_mixer(weights, x)};
  };
  if (std::holds_alternative<Attention>(parts->mixer)) AddAttention(parts, block);
  if (std::holds_alternative<LatentAttention>(parts->mixer)) AddLatentAttention(parts, block);
  if (std::holds_alternative<Recurrence>(parts->mixer)) AddRecurrence(parts, block);
  const double scale = decoder.branch_scale;
  block.steps.push_back(
      {{AddLinear(block, OutputOfMixer(*parts))},
       [parts, scale](const Weights& weights, const at::Tensor& residual, const Outputs& outputs) {
         const at::Tensor x = residual.add(parts->after_mixer(weights, outputs[0]), scale);
         return Activations{x, parts->mlp ? parts->before_mlp(weights, x) : at::Tensor()};
       },
       IsAbsent(parts->after_mixer) ? scale : 0});
  AddFeedForward(parts, scale, block);
  return block;
}

Block HeadBlock(const Decoder& decoder) {
  Block block{.name = decoder.head.name};
  block.start = [norm = AddNorm(block, decoder.final_norm, decoder.width)](const Weights& weights,
                                                                           const at::Tensor& x) {
    return Activations{.input = norm(weights, x)};
  };
  block.steps = {{{AddLinear(block, decoder.head)},
                  [cap = decoder.logit_cap, divisor = decoder.logit_divisor](
                      const Weights&, const at::Tensor&, const Outputs& outputs) {
                    const at::Tensor logits = divisor == 1 ? outputs[0] : outputs[0] / divisor;
                    return Activations{cap > 0 ? (logits / cap).tanh_() * cap : logits};
                  }}};
  return block;
}

int64_t MostHeads(const Decoder& decoder) {
  int64_t heads = 1;
  for (const DecoderBlock& block : decoder.blocks) {
    if (const auto* part = std::get_if<Attention>(&block.mixer))
      heads = std::max(heads, part->heads);
    if (const auto* part = std::get_if<LatentAttention>(&block.mixer)) heads = part->heads;
  }
  return heads;
}

}  // namespace

StreamUse UseOfStream(const DecoderBlock& block) {
  StreamUse use{
      .readings = {{block.before_mixer,
                    std::visit([](const auto& part) { return ReadersOf(part); }, block.mixer)},
                   {block.before_mlp}},
      .writers = {OutputOfMixer(block)},
      .is_rotatable = IsAbsent(block.after_mixer) && IsAbsent(block.after_mlp)};
  const auto add = [&use](const Mlp& mlp) {
    std::vector<Linear>& readers = use.readings.back().layers;
    readers.insert(readers.end(), {mlp.gate, mlp.up, mlp.fused});
    use.writers.push_back(mlp.down);
  };
  if (block.mlp) add(*block.mlp);
  if (const auto& experts = block.experts) {
    use.readings.back().layers.push_back(experts->shared_gate);
    if (experts->router_gain.empty()) use.readings.back().layers.push_back(experts->router);
    if (!IsAbsent(experts->input_norm)) use.readings.push_back({experts->input_norm});
    for (const Mlp& expert : experts->all) add(expert);
    use.is_rotatable &= experts->router_gain.empty() && IsAbsent(experts->output_norm) &&
                        IsAbsent(experts->shared_output_norm);
  }
  for (StreamUse::Reading& reading : use.readings) {
    std::erase_if(reading.layers, [](const Linear& layer) { return layer.name.empty(); });
  }
  return use;
}

Model BuildDecoder(Decoder decoder, const Checkpoint& checkpoint) {
  Complete(decoder, checkpoint);
  Model model{.modality = Modality::kText,
              .width = decoder.width,
              .heads = MostHeads(decoder),
              .classes = decoder.vocabulary,
              .max_tokens = decoder.max_tokens};
  model.decoder = std::make_shared<const Decoder>(std::move(decoder));
  model.blocks.push_back(EmbeddingBlock(*model.decoder));
  for (const DecoderBlock& parts : model.decoder->blocks) {
    model.blocks.push_back(MiddleBlock(*model.decoder, {model.decoder, &parts}));
  }
  model.blocks.push_back(HeadBlock(*model.decoder));
  return model;
}

}  // namespace beacon
