#include "client/pipeline/statistics.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/from_blob.h>

#include <algorithm>
#include <cmath>
#include <span>
#include <utility>

#include "client/pipeline/plan.h"
#include "client/ranks/ranks.h"
#include "common/method.h"

namespace beacon {

bool SendsWeightedCross(Method method, int64_t channels, int64_t inputs) {
  return !TraitsOf(method).needs_square_cross && channels <= inputs;
}

Statistics::Statistics(const Model& model, const Step& step, const Weights& weights, Method method,
                       Aim aim, bool in_integers, Ranks* ranks)
    : model_(model),
      step_(step),
      weights_(weights),
      ranks_(ranks),
      in_integers_(in_integers),
      is_plus_(TraitsOf(method).serves_model),
      centred_(is_plus_ && std::ranges::all_of(step.layers, &Linear::has_bias)),
      weighted_cross_(aim == Aim::kResidual ||
                      (aim == Aim::kOutputs &&
                       SendsWeightedCross(method, ChannelsOf(step), step.layers.front().inputs))),
      matches_length_(is_plus_ && aim == Aim::kOutputs) {}

at::Tensor Statistics::Rows(const at::Tensor& batch, Series& series) const {
  at::Tensor rows = batch.to(at::kFloat);
  if (centred_ && !series.sum.defined()) {
    series = {rows.mean({0, 1}), rows.new_zeros({rows.size(2)})};
    if (ranks_ != nullptr) ranks_->Broadcast(series.origin, 0);
  }
  if (series.origin.defined()) rows = rows - series.origin;
  if (root_weights_.defined()) rows = rows * root_weights_;
  if (centred_) {
    const at::Tensor by_token = rows.sum(0);
    series.sum += (root_weights_.defined() ? by_token * root_weights_ : by_token).sum(0);
  }
  return rows.flatten(0, 1);
}

Vectors Statistics::AddInput(const at::Tensor& input) {
  const int64_t tokens = input.size(1);
  // The patch embedding and the head see fewer tokens, all of one kind.
  const int64_t heavy = is_plus_ && tokens == model_.max_tokens ? model_.class_tokens : 0;
  if (heavy > 0 && !root_weights_.defined()) {
    root_weights_ = input.new_ones({tokens, 1}, at::kFloat);
    root_weights_.narrow(0, 0, heavy).fill_(std::sqrt(kClassTokenWeight));
  }
  rows_ += input.size(0) * tokens;
  total_weight_ += input.size(0) * (tokens + heavy * (kClassTokenWeight - 1));
  Vectors inputs = Columns(Rows(input, input_));
  gram_.Add(inputs);
  return inputs;
}

void Statistics::Add(const at::Tensor& input) { AddInput(input); }

void Statistics::Add(const at::Tensor& input, const at::Tensor& float_input,
                     const std::vector<at::Tensor>& float_outputs) {
  const Vectors inputs = AddInput(input);
  if (!cross_.defined()) {
    const int64_t channels = ChannelsOf(step_);
    cross_ = inputs.matrix().new_zeros({weighted_cross_ ? channels : input.size(2), input.size(2)});
    output_squares_ = cross_.new_zeros({channels});
    for (const Linear& layer : std::span(step_.layers).first(float_outputs.size())) {
      outputs_.push_back({.origin = layer.has_bias ? weights_.at(layer.BiasName()) : at::Tensor()});
    }
  }
  if (!weighted_cross_) inputs.AddProducts(Columns(Rows(float_input, float_input_)), cross_);
  int64_t first = 0;
  for (size_t i = 0; i < outputs_.size(); ++i) {
    const at::Tensor outputs = Rows(float_outputs[i], outputs_[i]);
    const int64_t count = outputs.size(1);
    if (matches_length_) output_squares_.narrow(0, first, count).add_(outputs.square().sum(0));
    if (weighted_cross_) Columns(outputs).AddProducts(inputs, cross_.narrow(0, first, count));
    first += count;
  }
}

at::Tensor Statistics::Mean(const Series& series) const {
  return series.origin + series.sum / total_weight_;
}

void Statistics::Centre(const at::Tensor& product, const Series& left, const Series& right) const {
  const double root = std::sqrt(total_weight_);
  if (centred_) product.addr_(left.sum / root, right.sum / root, 1, -1);
}

void Statistics::SumOverRanks(const at::Tensor& gram) {
  std::vector<at::Tensor> sums = {gram,
                                  cross_,
                                  output_squares_,
                                  input_.sum,
                                  float_input_.sum,
                                  at::from_blob(&total_weight_, {1}, at::kDouble),
                                  at::from_blob(&rows_, {1}, at::kLong)};
  for (const Series& outputs : outputs_) sums.push_back(outputs.sum);
  for (const at::Tensor& sum : sums) {
    if (sum.defined()) ranks_->Sum(sum);
  }
}

void Statistics::Finish(LayerJob& job) {
  const at::Tensor gram = gram_.Take();
  if (ranks_ != nullptr) SumOverRanks(gram);
  Centre(gram, input_, input_);
  // Rounding can leave a constant input's centred square just below zero.
  gram.diagonal().clamp_min_(0);
  job.gram = gram.cpu();
  if (!cross_.defined()) return;

  if (!weighted_cross_) Centre(cross_, input_, float_input_);
  int64_t first = 0;
  for (size_t i = 0; centred_ && i < outputs_.size(); ++i) {
    const Series& outputs = outputs_[i];
    const int64_t count = outputs.sum.size(0);
    output_squares_.narrow(0, first, count).sub_(outputs.sum.square() / total_weight_);
    if (weighted_cross_) Centre(cross_.narrow(0, first, count), outputs, input_);
    first += count;
  }
  (weighted_cross_ ? job.weighted_cross : job.cross) = std::exchange(cross_, {}).cpu();
  if (matches_length_) job.output_norms = output_squares_.clamp_min(0).sqrt().cpu();
}

at::Tensor Statistics::CorrectedBias(size_t index, const at::Tensor& decoded) const {
  const Linear& layer = step_.layers[index];
  const at::Tensor mean_input = Mean(input_);
  const at::Tensor wanted = outputs_.empty()
                                ? weights_.at(layer.WeightName()).to(at::kFloat).mv(mean_input) +
                                      weights_.at(layer.BiasName())
                                : Mean(outputs_[index]);
  return wanted - decoded.mv(mean_input);
}

}  // namespace beacon
