// Noise e in a layer's output costs a KL of E[(g . e)^2] / 2, where g is the gradient of the log
// probability of a label drawn from the model. With error feedback, rounding noise of variance s^2
// in a channel's weights gives its output the variance s^2 times the sum of the Gram matrix's
// pivots. Tokens count in that matrix by the squared length of their gradient.

#include "client/pipeline/sensitivity.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/rand.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "client/evaluate/forward.h"
#include "client/models/decoder.h"
#include "client/pipeline/gram.h"
#include "client/store/activation_store.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kLeastTokens = 4096;
constexpr int64_t kMostTokens = 32768;
constexpr int64_t kBatchTokens = 1024;
constexpr double kDamping = 0.1;

// The sums over one block's batches.
class BlockSums {
 public:
  // Runs the block, and remembers what its layers read and gave.
  at::Tensor Run(const Block& block, const Weights& weights, const at::Tensor& input) {
    return RunBlock(block, weights, input,
                    [&](const Step& step, const Weights&, const at::Tensor& x) {
                      const std::vector<at::Tensor> outputs = ApplyLayers(step, weights, x);
                      for (const at::Tensor& output : outputs) output.retain_grad();
                      seen_.push_back({&step, x.detach().flatten(0, 1), outputs});
                      return outputs;
                    });
  }

  // After the backward pass from Run's result.
  void Add(const Weights& weights) {
    for (const auto& [step, input, outputs] : std::exchange(seen_, {})) {
      const Linear& first = step->layers.front();
      // A block's experts share their matrices, as each sees few tokens.
      Input& sums =
          inputs_[first.expert < 0 ? first.name : absl::StrCat(static_cast<int>(first.role))];
      at::Tensor of_tokens = input.new_zeros({input.size(0)});
      for (size_t i = 0; i < outputs.size(); ++i) {
        const Linear& layer = step->layers[i];
        at::Tensor& variances = variances_[layer.name];
        if (!variances.defined()) variances = weights.at(layer.WeightName()).square().mean(1);
        const at::Tensor costs = outputs[i].grad().flatten(0, 1).square().mv(variances);
        sums.costs[layer.name] += costs.sum().item<double>();
        of_tokens += costs;
      }
      sums.gram.Add(input * of_tokens.sqrt().unsqueeze(1));
    }
  }

  void Finish(int64_t rows, std::map<std::string, double>& sensitivities) {
    for (auto& [key, sums] : inputs_) {
      double weight = 0;
      for (const auto& [layer, cost] : sums.costs) weight += cost;
      const double pivots = weight > 0 ? SumOfPivots(sums.gram.Take().div_(weight)) : 0;
      for (const auto& [layer, cost] : sums.costs) sensitivities[layer] += cost * pivots / rows / 2;
    }
  }

 private:
  struct Seen {
    const Step* step;
    at::Tensor input;
    std::vector<at::Tensor> outputs;
  };
  struct Input {
    GramSum gram;
    std::map<std::string, double> costs;
  };

  // The solver rounds the largest input first, so its pivots run from the smallest.
  static double SumOfPivots(const at::Tensor& gram) {
    const at::Tensor order = gram.diagonal().argsort();
    const at::Tensor sorted = gram.index_select(0, order).index_select(1, order);
    const at::Tensor diagonal = sorted.diagonal();
    diagonal.add_(diagonal + 1e-3 * diagonal.mean(), kDamping);
    const auto [factor, failed] = at::linalg_cholesky_ex(sorted);
    return (failed.item<int>() != 0 ? diagonal : factor.diagonal().square()).sum().item<double>();
  }

  std::vector<Seen> seen_;
  std::map<std::string, Input> inputs_;
  std::map<std::string, at::Tensor> variances_;
};

class Measurement {
 public:
  Measurement(const Plan& plan, const Samples& samples, const MeasureOptions& options)
      : plan_(plan),
        blocks_(plan.model.blocks),
        samples_(samples),
        device_(options.device),
        count_(MeasuredSamples(samples.size(), plan.TokensPerSample())),
        batch_size_(std::max<int64_t>(1, kBatchTokens / plan.TokensPerSample())),
        batches_((count_ + batch_size_ - 1) / batch_size_),
        store_(batches_ * blocks_.size(), options.memory_budget_bytes, options.spill_folder),
        meter_(options.progress, options.stop, batches_ * (3 * blocks_.size() - 1)) {}

  absl::StatusOr<std::map<std::string, double>> Run() {
    RETURN_IF_ERROR(Forward());
    for (size_t block = blocks_.size(); block-- > 0;) RETURN_IF_ERROR(Backward(block));
    for (const auto& [layer, sensitivity] : sensitivities_) {
      if (std::isfinite(sensitivity)) continue;
      return Invalid(
          layer, ": its gradients hold a NaN or an infinity; check the float model on this data");
    }
    return std::move(sensitivities_);
  }

 private:
  // It holds the block's input and then, once the pass has come back, that input's gradient.
  size_t Slot(size_t block, int64_t batch) const { return block * batches_ + batch; }

  absl::Status Forward() {
    const c10::NoGradGuard no_gradients;
    for (int64_t batch = 0; batch < batches_; ++batch) {
      std::vector<int64_t> chosen;
      for (int64_t i = batch * batch_size_; i < std::min(count_, (batch + 1) * batch_size_); ++i) {
        chosen.push_back(i * samples_.size() / count_);
      }
      ASSIGN_OR_RETURN(const at::Tensor input, samples_.Batch(chosen));
      RETURN_IF_ERROR(store_.Put(Slot(0, batch), {input}));
    }
    for (size_t block = 0; block + 1 < blocks_.size(); ++block) {
      ASSIGN_OR_RETURN(const Weights weights, LoadWeights(plan_.source, blocks_[block], device_));
      for (int64_t batch = 0; batch < batches_; ++batch) {
        ASSIGN_OR_RETURN(const Activations input, store_.Get(Slot(block, batch), device_));
        const at::Tensor output = RunBlock(blocks_[block], weights, input.residual);
        RETURN_IF_ERROR(store_.Put(Slot(block + 1, batch), {output}));
        RETURN_IF_ERROR(meter_.Advance(1));
      }
    }
    return absl::OkStatus();
  }

  at::Tensor ThroughHead(const Weights& weights, const at::Tensor& hidden, BlockSums& sums) {
    std::vector<at::Tensor> gradients;
    for (const at::Tensor& piece : HeadPieces(plan_.model, hidden)) {
      const at::Tensor input = piece.detach().requires_grad_();
      const at::Tensor logits = sums.Run(blocks_.back(), weights, input).flatten(0, 1);
      const at::Tensor chances = logits.detach().softmax(1);
      const at::Tensor draws = at::rand({chances.size(0), 1}, generator_, at::kFloat).to(device_);
      const at::Tensor labels =
          (chances.cumsum(1) < draws).sum(1, /*keepdim=*/true).clamp_max_(chances.size(1) - 1);
      logits.backward(chances.scatter_(1, labels, chances.gather(1, labels) - 1));
      sums.Add(weights);
      gradients.push_back(input.grad());
    }
    return at::cat(gradients, 1).view_as(hidden);
  }

  // A row's rounding errors go into the stream as they are.
  void AddEmbeddings(const Weights& weights, const at::Tensor& ids, const at::Tensor& gradient,
                     int64_t rows) {
    const Decoder& decoder = *plan_.model.decoder;
    const at::Tensor read =
        weights.at(decoder.embedding.WeightName()).index_select(0, ids.flatten());
    const at::Tensor lengths = gradient.narrow(2, 0, decoder.width).flatten(0, 1).square().sum(1);
    sensitivities_[decoder.embedding.name] += lengths.dot(read.square().mean(1)).item<double>() *
                                              std::pow(decoder.embedding_scale, 2) / rows / 2;
  }

  absl::Status Backward(size_t block) {
    const c10::AutoGradMode gradients_on(true);
    const int64_t rows = count_ * RowsPerSample(samples_);
    ASSIGN_OR_RETURN(const Weights weights, LoadWeights(plan_.source, blocks_[block], device_));
    BlockSums sums;
    for (int64_t batch = 0; batch < batches_; ++batch) {
      ASSIGN_OR_RETURN(const Activations before, store_.Get(Slot(block, batch), device_));
      at::Tensor gradient;
      if (block + 1 == blocks_.size()) {
        gradient = ThroughHead(weights, before.residual, sums);
      } else {
        ASSIGN_OR_RETURN(const Activations after, store_.Get(Slot(block + 1, batch), device_));
        RETURN_IF_ERROR(store_.Put(Slot(block + 1, batch), {}));
        if (before.residual.is_floating_point()) {
          const at::Tensor input = before.residual.detach().requires_grad_();
          sums.Run(blocks_[block], weights, input).backward(after.residual);
          sums.Add(weights);
          gradient = input.grad();
        } else {
          AddEmbeddings(weights, before.residual, after.residual, rows);
        }
      }
      RETURN_IF_ERROR(store_.Put(Slot(block, batch), {gradient}));
      RETURN_IF_ERROR(meter_.Advance(2));
    }
    sums.Finish(rows, sensitivities_);
    return absl::OkStatus();
  }

  const Plan& plan_;
  const std::vector<Block>& blocks_;
  const Samples& samples_;
  const c10::Device device_;
  const int64_t count_;
  const int64_t batch_size_;
  const int64_t batches_;
  ActivationStore store_;
  Meter meter_;
  at::Generator generator_ = at::detail::createCPUGenerator(0);
  std::map<std::string, double> sensitivities_;
};

}  // namespace

int64_t MeasuredSamples(int64_t count, int64_t tokens_per_sample) {
  const int64_t tokens = std::clamp(count * tokens_per_sample / 4, kLeastTokens, kMostTokens);
  return std::min(count, (tokens + tokens_per_sample - 1) / tokens_per_sample);
}

absl::StatusOr<std::map<std::string, double>> MeasureSensitivities(const Plan& plan,
                                                                   const Samples& samples,
                                                                   const MeasureOptions& options) {
  return Measurement(plan, samples, options).Run();
}

}  // namespace beacon
