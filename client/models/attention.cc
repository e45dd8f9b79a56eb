#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/constant_pad_nd.h>

#include "client/models/mixer.h"

namespace beacon {
namespace {

Outputs QueryKeyValue(const Attention& part, const Outputs& outputs) {
  if (part.fused.name.empty()) return {outputs[0], outputs[1], outputs.back()};
  const int64_t shared = part.key_value_heads * part.head_size;
  return outputs[0].split_with_sizes({part.heads * part.head_size, shared, shared}, 2);
}

at::Tensor QueryGrowth(const Attention& part, const Positions& positions, const at::Tensor& like) {
  const at::Tensor index = at::arange(positions.first, positions.first + positions.count,
                                      like.options().dtype(at::kFloat));
  const at::Tensor growth = (index / part.rope->context).floor().log1p() * part.query_growth + 1;
  return growth.view({-1, 1, 1}).to(like.scalar_type());
}

at::Tensor Mix(const Attention& part, const Weights& weights, const Outputs& outputs,
               BlockState* state) {
  const Outputs qkv = QueryKeyValue(part, outputs);
  const auto normed = [&](const Norm& norm, const at::Tensor& heads) {
    if (!part.norms_span_heads) return norm(weights, heads);
    return SplitHeads(norm(weights, heads.flatten(2)), heads.size(2));
  };
  const at::Tensor whole = SplitHeads(qkv[0], part.heads);
  at::Tensor queries =
      normed(part.query_norm, part.gated ? whole.narrow(3, 0, part.head_size) : whole);
  at::Tensor keys = normed(part.key_norm, SplitHeads(qkv[1], part.key_value_heads));
  const at::Tensor values = normed(part.value_norm, SplitHeads(qkv[2], part.key_value_heads));
  if (part.rope) {
    const Positions positions = PositionsOf(queries, state);
    const Rotation rotate(*part.rope, positions, queries);
    queries = rotate(queries);
    keys = rotate(keys);
    if (part.query_growth > 0) queries = queries * QueryGrowth(part, positions, queries);
  }
  const at::Tensor mixed = AttendWithCache(
      queries, keys, values,
      {.scale = part.scale, .causal = true, .window = part.window, .score_cap = part.score_cap},
      state);
  return part.gated ? mixed * whole.slice(3, part.head_size).sigmoid().flatten(2) : mixed;
}

// The fused kernels want values as large as keys, so the smaller are padded with zeros.
int64_t PaddedSize(const LatentAttention& part) {
  return std::max(part.plain_size + part.rope_size, part.value_size);
}

at::Tensor Mix(const LatentAttention& part, const at::Tensor& query, const at::Tensor& shared_key,
               const at::Tensor& key_value, BlockState* state) {
  const Rotation rotate(part.rope, PositionsOf(query, state), query);
  const Outputs q =
      SplitHeads(query, part.heads).split_with_sizes({part.plain_size, part.rope_size}, 3);
  const Outputs kv =
      SplitHeads(key_value, part.heads).split_with_sizes({part.plain_size, part.value_size}, 3);
  const at::Tensor turned = rotate(shared_key.unsqueeze(2)).expand({-1, -1, part.heads, -1});
  const auto padded = [size = PaddedSize(part)](const at::Tensor& x) {
    return x.size(3) == size ? x : at::constant_pad_nd(x, {0, size - x.size(3)});
  };
  const at::Tensor mixed =
      AttendWithCache(padded(at::cat({q[0], rotate(q[1])}, 3)), padded(at::cat({kv[0], turned}, 3)),
                      padded(kv[1]), {.scale = part.scale, .causal = true}, state);
  return SplitHeads(mixed, part.heads).narrow(3, 0, part.value_size).flatten(2);
}

}  // namespace

void AddAttention(const std::shared_ptr<const DecoderBlock>& parts, Block& block) {
  const std::shared_ptr<const Attention> part(parts, &std::get<Attention>(parts->mixer));
  const bool spans = part->norms_span_heads;
  AddNorm(block, part->query_norm, part->head_size * (spans ? part->heads : 1));
  AddNorm(block, part->key_norm, part->head_size * (spans ? part->key_value_heads : 1));
  AddNorm(block, part->value_norm, part->head_size * (spans ? part->key_value_heads : 1));
  Mixer mixer;
  mixer.state = [part](const StateOptions& options) {
    return CacheTensors(options, part->key_value_heads, part->head_size, part->window);
  };
  mixer.finish = [part](const Weights& weights, const at::Tensor& residual, const Outputs& outputs,
                        BlockState* state) {
    return Activations{residual, Mix(*part, weights, outputs, state)};
  };
  block.steps.push_back(MixingStep(
      AddLinears(block, {part->query, part->key, part->value, part->fused}), std::move(mixer)));
}

// The queries and the keys are expanded in turn, and `residual` carries whichever has to wait.
void AddLatentAttention(const std::shared_ptr<const DecoderBlock>& parts, Block& block) {
  const std::shared_ptr<const LatentAttention> part(parts,
                                                    &std::get<LatentAttention>(parts->mixer));
  const int64_t width = part->output.channels;
  AddNorm(block, part->query_norm, part->query_rank);
  AddNorm(block, part->key_value_norm, part->key_value_rank);
  const auto towards_keys = [part](const Weights& weights, const at::Tensor& x,
                                   const at::Tensor& query, const at::Tensor& latent) {
    const Outputs split = latent.split_with_sizes({part->key_value_rank, part->rope_size}, 2);
    return Activations{at::cat({x, query, split[1]}, 2), part->key_value_norm(weights, split[0])};
  };
  if (part->query_rank == 0) {
    block.steps.push_back(
        {AddLinears(block, {part->query, part->key_value_latent}),
         [=](const Weights& weights, const at::Tensor& x, const Outputs& outputs) {
           return towards_keys(weights, x, outputs[0], outputs[1]);
         }});
  } else {
    block.steps.push_back(
        {AddLinears(block, {part->query_latent, part->key_value_latent}),
         [part](const Weights& weights, const at::Tensor& x, const Outputs& outputs) {
           return Activations{at::cat({x, outputs[1]}, 2), part->query_norm(weights, outputs[0])};
         }});
    block.steps.push_back(
        {AddLinears(block, {part->query}),
         [=](const Weights& weights, const at::Tensor& carried, const Outputs& outputs) {
           return towards_keys(weights, carried.narrow(2, 0, width), outputs[0],
                               carried.slice(2, width));
         }});
  }
  Mixer mixer;
  mixer.state = [part](const StateOptions& options) {
    return CacheTensors(options, part->heads, PaddedSize(*part), /*window=*/0);
  };
  mixer.finish = [part, width](const Weights&, const at::Tensor& carried, const Outputs& outputs,
                               BlockState* state) {
    const Outputs held =
        carried.split_with_sizes({width, part->query.channels, part->rope_size}, 2);
    return Activations{held[0].contiguous(), Mix(*part, held[1], held[2], outputs[0], state)};
  };
  block.steps.push_back(MixingStep(AddLinears(block, {part->key_value}), std::move(mixer)));
}

}  // namespace beacon
