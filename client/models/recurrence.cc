#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/linear.h>
#include <ATen/ops/silu.h>
#include <ATen/ops/softplus.h>

#include <algorithm>
#include <cmath>

#include "client/models/mixer.h"

namespace beacon {
namespace {

constexpr int64_t kChunkTokens = 64;

// [batch, tokens, channels] each.
struct Projections {
  at::Tensor qkv;
  at::Tensor gate;
  at::Tensor strength;
  at::Tensor decay;
};

// In float32, as [batch, value heads, tokens, size]; the last two have a size of 1.
struct Sequence {
  at::Tensor q;
  at::Tensor k;
  at::Tensor v;
  at::Tensor strength;
  at::Tensor log_decay;
};

int64_t ConvolvedChannels(const Recurrence& part) {
  return 2 * part.key_heads * part.key_size + part.value_heads * part.value_size;
}

Projections Project(const Recurrence& part, const Weights& weights, const at::Tensor& x,
                    const Outputs& outputs) {
  const at::Tensor strength = at::linear(x, weights.at(part.strength.WeightName()));
  if (!part.fused) {
    return {outputs[0], outputs[1], strength, at::linear(x, weights.at(part.decay.WeightName()))};
  }
  const int64_t values = part.value_heads / part.key_heads * part.value_size;
  Outputs qkvz = SplitHeads(outputs[0], part.key_heads)
                     .split_with_sizes({part.key_size, part.key_size, values, values}, 3);
  for (at::Tensor& piece : qkvz) piece = piece.flatten(2);
  const Outputs ba = SplitHeads(strength, part.key_heads).chunk(2, 3);
  return {at::cat({qkvz[0], qkvz[1], qkvz[2]}, 2), qkvz[3], ba[0].flatten(2), ba[1].flatten(2)};
}

// Causal, and each channel on its own. `history` holds the inputs just before, if there were any.
at::Tensor Convolve(const at::Tensor& x, const at::Tensor& kernel, const at::Tensor* history) {
  const int64_t taps = kernel.size(2);
  const int64_t tokens = x.size(1);
  const at::Tensor all = at::cat(
      {history != nullptr ? *history : x.new_zeros({x.size(0), taps - 1, x.size(2)}), x}, 1);
  if (history != nullptr) history->copy_(all.narrow(1, tokens, taps - 1));
  const at::Tensor by_tap = kernel.squeeze(1).t().contiguous();
  at::Tensor sum = all.narrow(1, 0, tokens) * by_tap[0];
  for (int64_t tap = 1; tap < taps; ++tap) sum.addcmul_(all.narrow(1, tap, tokens), by_tap[tap]);
  return at::silu(sum);
}

// Token t decays the memory S by a_t, and moves what S returns for k_t towards v_t:
//   u_t = b_t (v_t - a_t S' k_t),   S = a_t S + k_t u_t',   o_t = S' q_t.
// With g the running product of a, and D_ts = g_t / g_s for s <= t, a chunk's u solve one
// triangular system, (I + the part of b K K' * D below the diagonal) U = b (V - g K S).
at::Tensor RunChunk(const Sequence& chunk, at::Tensor& memory) {
  // The sums grow to hundreds, and their differences matter.
  const at::Tensor log_g = chunk.log_decay.cumsum(2, at::kDouble);
  const auto exp = [](const at::Tensor& x) { return x.to(at::kFloat).exp(); };
  const at::Tensor g = exp(log_g);
  // The first tril keeps the exponentials above the diagonal from overflowing.
  const at::Tensor d = exp((log_g - log_g.mT()).tril()).tril();
  at::Tensor u = chunk.strength * (chunk.v - g * chunk.k.matmul(memory));
  if (u.size(2) > 1) {
    u = at::linalg_solve_triangular(chunk.strength * chunk.k.matmul(chunk.k.mT()) * d, u,
                                    /*upper=*/false, /*left=*/true, /*unitriangular=*/true);
  }
  at::Tensor output = g * chunk.q.matmul(memory) + (chunk.q.matmul(chunk.k.mT()) * d).matmul(u);
  const at::Tensor log_last = log_g.slice(2, -1);
  memory = exp(log_last) * memory + (chunk.k * exp(log_last - log_g)).mT().matmul(u);
  return output;
}

at::Tensor RunDeltaRule(const Sequence& all, const at::Tensor* kept) {
  at::Tensor memory =
      kept != nullptr
          ? *kept
          : all.k.new_zeros({all.k.size(0), all.k.size(1), all.k.size(3), all.v.size(3)});
  const auto cut = [](const at::Tensor& x) { return x.split(kChunkTokens, 2); };
  const Outputs q = cut(all.q), k = cut(all.k), v = cut(all.v);
  const Outputs strength = cut(all.strength), log_decay = cut(all.log_decay);
  Outputs outputs(q.size());
  for (size_t i = 0; i < q.size(); ++i) {
    outputs[i] = RunChunk({q[i], k[i], v[i], strength[i], log_decay[i]}, memory);
  }
  if (kept != nullptr) kept->copy_(memory);
  return at::cat(outputs, 2);
}

at::Tensor Mix(const Recurrence& part, const Weights& weights, const Projections& x,
               BlockState* state) {
  const int64_t keys = part.key_heads * part.key_size;
  const Outputs qkv =
      Convolve(x.qkv, weights.at(part.convolution), state != nullptr ? &state->tensors[1] : nullptr)
          .to(at::kFloat)
          .split_with_sizes({keys, keys, part.value_heads * part.value_size}, 2);
  const auto unit = [&](const at::Tensor& flat) {
    const at::Tensor heads = SplitHeads(flat, part.key_heads).transpose(1, 2);
    return (heads * (heads.square().sum(3, /*keepdim=*/true) + 1e-6).rsqrt())
        .repeat_interleave(part.value_heads / part.key_heads, 1);
  };
  const auto by_head = [&](const at::Tensor& flat) {
    return SplitHeads(flat, part.value_heads).transpose(1, 2);
  };
  const at::Tensor step = at::softplus(x.decay.to(at::kFloat) + weights.at(part.step_bias));
  const Sequence sequence{unit(qkv[0]) / std::sqrt(part.key_size), unit(qkv[1]), by_head(qkv[2]),
                          by_head(x.strength.to(at::kFloat).sigmoid()),
                          by_head(-weights.at(part.log_rate).to(at::kFloat).exp() * step)};
  const at::Tensor read = RunDeltaRule(sequence, state != nullptr ? &state->tensors[0] : nullptr);
  at::Tensor gated = part.norm(weights, read.transpose(1, 2)).flatten(2).to(x.gate.scalar_type()) *
                     at::silu(x.gate);
  if (!part.tiled_output) return gated;
  return gated.unflatten(2, {part.key_heads, -1, part.value_size}).transpose(2, 3).flatten(2);
}

}  // namespace

void AddRecurrence(const std::shared_ptr<const DecoderBlock>& parts, Block& block) {
  const std::shared_ptr<const Recurrence> part(parts, &std::get<Recurrence>(parts->mixer));
  AddLinears(block, {part->strength, part->decay});
  AddNorm(block, part->norm, part->value_size);
  block.tensors[part->convolution] = {ConvolvedChannels(*part), 1, part->kernel_size};
  block.tensors[part->log_rate] = block.tensors[part->step_bias] = {part->value_heads};
  Mixer mixer;
  mixer.state = [part](const StateOptions& options) {
    return std::vector<StateTensor>{
        {{options.batch, part->value_heads, part->key_size, part->value_size}, at::kFloat},
        {{options.batch, part->kernel_size - 1, ConvolvedChannels(*part)}, options.dtype}};
  };
  mixer.finish = [parts, part](const Weights& weights, const at::Tensor& residual,
                               const Outputs& outputs, BlockState* state) {
    const Projections x = Project(*part, weights, parts->before_mixer(weights, residual), outputs);
    return Activations{residual, Mix(*part, weights, x, state)};
  };
  block.steps.push_back(MixingStep(AddLinears(block, {part->input, part->gate}), std::move(mixer)));
}

}  // namespace beacon
