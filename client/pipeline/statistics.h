#ifndef BEACON_CLIENT_PIPELINE_STATISTICS_H_
#define BEACON_CLIENT_PIPELINE_STATISTICS_H_

#include <ATen/core/Tensor.h>

#include <vector>

#include "client/models/model.h"
#include "client/pipeline/gram.h"
#include "common/layer.h"

namespace beacon {

class Ranks;

// What a classifier's class token counts for, in patches: the head reads nothing else.
inline constexpr double kClassTokenWeight = 30;

// Whether a job's error correction travels as K w for each channel, which is then smaller than K.
bool SendsWeightedCross(Method method, int64_t channels, int64_t inputs);

// Gathers a step's calibration, batch by batch. For beacon-plus, class tokens weigh more, and
// layers with a bias see centred inputs, since a change of the mean output can go into the bias.
class Statistics {
 public:
  // What error correction aims at.
  enum class Aim {
    kOutputs,  // The float model's.
    // Those with the residual stream's error added, whose length there is no sense in matching.
    kResidual,
    kInputs,  // As kOutputs, but from the float inputs alone: a head's outputs are too many.
  };

  // `weights` are the float ones. All three must outlive this object. With `ranks`, each adds its
  // own batches, one at least, and Finish gives the sums over all.
  Statistics(const Model& model, const Step& step, const Weights& weights, Method method,
             Aim aim = Aim::kOutputs, bool in_integers = false, Ranks* ranks = nullptr);

  // `input` is what the layers read in the partly quantized model: [batch, tokens, N].
  void Add(const at::Tensor& input);
  // For error correction: also their input and outputs in the float model.
  void Add(const at::Tensor& input, const at::Tensor& float_input,
           const std::vector<at::Tensor>& float_outputs);

  // Moves the sums into `job`, on the CPU. Call it once, after the last Add.
  void Finish(LayerJob& job);

  int64_t rows() const { return rows_; }
  bool centred() const { return centred_; }
  // If centred: the bias that gives the step's layer `index` the float model's mean output when its
  // weight becomes `decoded`.
  at::Tensor CorrectedBias(size_t index, const at::Tensor& decoded) const;

 private:
  // One series of rows. Sums are taken about `origin`, the first batch's mean, as centring raw sums
  // afterwards would cancel most of float32's digits.
  struct Series {
    at::Tensor origin;
    at::Tensor sum;  // Of weight * (row - origin).
  };

  // Shifted, and scaled by the roots of their weights: [batch * tokens, width].
  at::Tensor Rows(const at::Tensor& batch, Series& series) const;
  Vectors Columns(const at::Tensor& rows) const { return {rows.t(), in_integers_}; }
  Vectors AddInput(const at::Tensor& input);
  void SumOverRanks(const at::Tensor& gram);
  at::Tensor Mean(const Series& series) const;
  void Centre(const at::Tensor& product, const Series& left, const Series& right) const;

  const Model& model_;
  const Step& step_;
  const Weights& weights_;
  Ranks* const ranks_;
  const bool in_integers_;
  const bool is_plus_;
  const bool centred_;
  const bool weighted_cross_;
  const bool matches_length_;

  at::Tensor root_weights_;  // [tokens, 1]; undefined where all are 1.
  int64_t rows_ = 0;
  double total_weight_ = 0;
  Series input_;
  Series float_input_;
  std::vector<Series> outputs_;

  GramSum gram_;
  at::Tensor cross_;           // K, or the rows K w.
  at::Tensor output_squares_;  // [C]
};

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_STATISTICS_H_
