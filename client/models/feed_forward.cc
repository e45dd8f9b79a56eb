#include "client/models/feed_forward.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/bincount.h>
#include <ATen/ops/full_like.h>
#include <ATen/ops/linear.h>

#include <cmath>
#include <limits>
#include <utility>

#include "client/models/mixture.h"

namespace beacon {
namespace {

using Finish = decltype(Step::finish);

void AddMlp(const Mlp& mlp, Finish after_down, double residual_factor, Block& block) {
  block.steps.push_back({AddLinears(block, {mlp.gate, mlp.up, mlp.fused}),
                         [bend = mlp.nonlinearity](const Weights&, const at::Tensor& residual,
                                                   const Outputs& outputs) {
                           const Outputs halves =
                               outputs.size() == 1 ? outputs[0].chunk(2, 2) : outputs;
                           return Activations{residual, Activate(bend, halves[0]).mul_(halves[1])};
                         }});
  block.steps.push_back({AddLinears(block, {mlp.down}), std::move(after_down), residual_factor});
}

at::Tensor Join(const DecoderBlock& parts, double scale, const Weights& weights,
                const at::Tensor& stream, const at::Tensor& branch) {
  const at::Tensor x = stream.add(parts.after_mlp(weights, branch), scale);
  return parts.output_gain.empty() ? x : x * weights.at(parts.output_gain).to(x.scalar_type());
}

bool IsStraight(const DecoderBlock& parts) {
  return parts.after_mlp.kind == Norm::Kind::kNone && parts.output_gain.empty();
}

// In float32, as a rounded score can change the choice.
at::Tensor Scores(const DecoderBlock& parts, const Weights& weights, const at::Tensor& stream) {
  const Experts& experts = *parts.experts;
  at::Tensor x = stream.flatten(0, 1).to(at::kFloat);
  if (experts.router_gain.empty()) {
    x = parts.before_mlp(weights, x);
  } else {
    const Norm plain{.kind = Norm::Kind::kRmsNoGain, .epsilon = parts.before_mlp.epsilon};
    x = plain(weights, x) * (weights.at(experts.router_gain) / std::sqrt(x.size(1)));
  }
  const at::Tensor logits = at::linear(x, weights.at(experts.router.WeightName()).to(at::kFloat));
  return experts.scoring == Experts::Scoring::kSigmoid ? logits.sigmoid() : logits.softmax(1);
}

// [tokens, active]
at::Tensor Choose(const Experts& experts, const Weights& weights, at::Tensor scores) {
  if (!experts.choice_bias.empty()) scores = scores + weights.at(experts.choice_bias);
  if (experts.active_groups < experts.groups) {
    const at::Tensor grouped = scores.unflatten(1, {experts.groups, -1});
    const at::Tensor merit = std::get<0>(grouped.topk(2, 2)).sum(2);
    const at::Tensor penalty =
        at::full_like(merit, -std::numeric_limits<float>::infinity())
            .scatter_(1, std::get<1>(merit.topk(experts.active_groups, 1)), 0);
    scores = (grouped + penalty.unsqueeze(2)).flatten(1);
  }
  return std::get<1>(scores.topk(experts.active, 1));
}

std::vector<Assignment> Assign(const Experts& experts, const Weights& weights,
                               const at::Tensor& scores) {
  const at::Tensor chosen = Choose(experts, weights, scores.detach());
  at::Tensor gates = scores.gather(1, chosen);
  if (experts.normalized) gates = gates / (gates.sum(1, /*keepdim=*/true) + 1e-20);
  gates = gates * experts.scale;
  if (!experts.gate_gains.empty()) gates = gates * weights.at(experts.gate_gains).take(chosen);

  const at::Tensor order = chosen.flatten().argsort(/*stable=*/true, 0);
  const at::Tensor counts = at::bincount(chosen.flatten().cpu(), {}, experts.count);
  const at::IntArrayRef sizes(counts.const_data_ptr<int64_t>(), experts.count);
  const Outputs tokens = order.div(experts.active, "floor").split_with_sizes(sizes);
  const Outputs shares = gates.reshape({-1, 1}).index_select(0, order).split_with_sizes(sizes);
  std::vector<Assignment> assignments(experts.count);
  for (int64_t e = 0; e < experts.count; ++e) assignments[e] = {tokens[e], shares[e]};
  return assignments;
}

at::Tensor SharedOutput(const DecoderBlock& parts, const Weights& weights, const at::Tensor& stream,
                        const at::Tensor& output) {
  const Experts& experts = *parts.experts;
  if (experts.shared_gate.name.empty()) return experts.shared_output_norm(weights, output);
  return output *
         at::linear(parts.before_mlp(weights, stream), weights.at(experts.shared_gate.WeightName()))
             .sigmoid();
}

void AddExperts(const std::shared_ptr<const DecoderBlock>& parts, double scale, Block& block) {
  const Experts& experts = *parts->experts;
  const int64_t width = experts.router.inputs;
  AddLinears(block, {experts.router, experts.shared_gate});
  for (const Norm* norm :
       {&experts.input_norm, &experts.output_norm, &experts.shared_output_norm}) {
    AddNorm(block, *norm, width);
  }
  if (!experts.router_gain.empty()) block.tensors[experts.router_gain] = {width};
  if (!experts.choice_bias.empty()) block.tensors[experts.choice_bias] = {experts.count};
  if (!experts.gate_gains.empty()) block.tensors[experts.gate_gains] = {experts.count};

  Mixture mixture{block.steps.size(), experts.count, experts.active};
  if (IsStraight(*parts) && experts.output_norm.kind == Norm::Kind::kNone) {
    mixture.residual_factor = scale;
  }
  mixture.rows = [parts](const Weights& weights, const at::Tensor& stream) {
    const Norm& own = parts->experts->input_norm;
    return (own.kind == Norm::Kind::kNone ? parts->before_mlp : own)(weights, stream).flatten(0, 1);
  };
  mixture.route = [parts](const Weights& weights, const at::Tensor& stream) {
    return Assign(*parts->experts, weights, Scores(*parts, weights, stream));
  };
  mixture.join = [parts, scale](const Weights& weights, const Activations& before,
                                const at::Tensor& sum) {
    at::Tensor branch = parts->experts->output_norm(weights, sum.view_as(before.residual));
    if (parts->mlp) branch = branch + before.input;
    return Join(*parts, scale, weights, before.residual, branch);
  };
  block.mixture = std::make_shared<const Mixture>(std::move(mixture));
  const Finish as_it_is = [](const Weights&, const at::Tensor&, const Outputs& outputs) {
    return Activations{outputs[0]};
  };
  for (const Mlp& expert : experts.all) AddMlp(expert, as_it_is, 0, block);
}

}  // namespace

void AddFeedForward(const std::shared_ptr<const DecoderBlock>& parts, double branch_scale,
                    Block& block) {
  if (!parts->output_gain.empty()) block.tensors[parts->output_gain] = {1};
  if (!parts->experts) {
    const auto join = [parts, branch_scale](const Weights& weights, const at::Tensor& stream,
                                            const Outputs& outputs) {
      return Activations{Join(*parts, branch_scale, weights, stream, outputs[0])};
    };
    AddMlp(*parts->mlp, join, IsStraight(*parts) ? branch_scale : 0, block);
    return;
  }
  if (parts->mlp) {
    const auto keep = [parts](const Weights& weights, const at::Tensor& stream,
                              const Outputs& outputs) {
      return Activations{stream, SharedOutput(*parts, weights, stream, outputs[0])};
    };
    AddMlp(*parts->mlp, keep, 0, block);
  }
  AddExperts(parts, branch_scale, block);
}

}  // namespace beacon
