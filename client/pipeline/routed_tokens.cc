#include "client/pipeline/routed_tokens.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/full.h>
#include <ATen/ops/zeros.h>

#include <algorithm>
#include <cmath>

#include "client/pipeline/products.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kRowsAtOnce = 2048;
// With fewer rows than this for each input, a Gram matrix is too near singular to trust.
constexpr int64_t kRowsPerInput = 2;
// A borrowed token's gate, as a part of the usual one: it is not what the expert will meet.
constexpr double kBorrowedGate = 0.5;

}  // namespace

int64_t TokensWanted(const Step& gate_and_up, const Step& down) {
  return kRowsPerInput * std::max(gate_and_up.layers.front().inputs, down.layers.front().inputs);
}

RoutedTokens::RoutedTokens(const Plan& plan, const Block& block, const Weights& weights,
                           ActivationStore& store, const Calibration::Options& options)
    : plan_(plan),
      block_(block),
      weights_(weights),
      store_(store),
      options_(options),
      flows_(plan.NeedsFloatStream() ? 2 : 1),
      batches_(store.size() / flows_.size()) {}

// The store holds two tensors of a table's size for each stream, and there are up to three tables.
std::unique_ptr<RowTable> RoutedTokens::NewTable(const at::Tensor& like) const {
  const int64_t bytes = tokens_ * plan_.model.width * like.element_size();
  const bool fits = 5 * std::ssize(flows_) * bytes <= options_.memory_budget_bytes;
  return std::make_unique<RowTable>(tokens_, plan_.model.width, like.options(),
                                    fits ? "" : options_.spill_folder / "rows");
}

at::Tensor RoutedTokens::TokensOfBatch(size_t batch, const at::Tensor& stream) const {
  const int64_t first = batch * SamplesPerBatch(stream.size(1)) * stream.size(1);
  return at::arange(first, first + stream.size(0) * stream.size(1), at::kLong);
}

absl::Status RoutedTokens::RouteStream(Stream stream) {
  const Mixture& mixture = *block_.mixture;
  Flow& flow = flows_[stream];
  std::vector<std::vector<at::Tensor>> tokens(mixture.experts);
  std::vector<std::vector<at::Tensor>> gates(mixture.experts);
  for (size_t batch = 0; batch < batches_; ++batch) {
    if (options_.stop.stop_requested()) return absl::CancelledError("stopped");
    ASSIGN_OR_RETURN(const Activations before,
                     store_.Get(stream * batches_ + batch, options_.device));
    const at::Tensor rows = mixture.rows(weights_, before.residual);
    if (!rows.isfinite().all().item<bool>()) {
      return Invalid(block_.name,
                     ": its experts' calibration holds a NaN or an infinity; check the ",
                     "float model on this data");
    }
    if (batch == 0) {
      flow.rows = NewTable(rows);
      flow.sums = NewTable(rows);
    }
    const at::Tensor numbers = TokensOfBatch(batch, before.residual);
    flow.rows->Put(numbers, rows);
    const std::vector<Assignment> assignments = mixture.route(weights_, before.residual);
    for (int64_t e = 0; e < mixture.experts; ++e) {
      tokens[e].push_back(numbers.index_select(0, assignments[e].tokens.cpu()));
      gates[e].push_back(assignments[e].gates.cpu());
    }
  }
  for (int64_t e = 0; e < mixture.experts; ++e) {
    flow.assignments.push_back({at::cat(tokens[e]), at::cat(gates[e])});
  }
  return absl::OkStatus();
}

absl::Status RoutedTokens::FindErrors() {
  for (size_t batch = 0; batch < batches_; ++batch) {
    ASSIGN_OR_RETURN(const Activations quantized, store_.Get(batch, options_.device));
    ASSIGN_OR_RETURN(const Activations exact, store_.Get(batches_ + batch, options_.device));
    at::Tensor error = (exact.residual - quantized.residual) / block_.mixture->residual_factor;
    if (exact.input.defined()) error += exact.input - quantized.input;
    if (batch == 0) errors_ = NewTable(error);
    errors_->Put(TokensOfBatch(batch, error), error.flatten(0, 1));
  }
  return absl::OkStatus();
}

absl::Status RoutedTokens::Route() {
  if (batches_ == 0) return absl::OkStatus();
  ASSIGN_OR_RETURN(const Activations last, store_.Get(batches_ - 1));
  tokens_ = TokensOfBatch(batches_ - 1, last.residual)[-1].item<int64_t>() + 1;
  RETURN_IF_ERROR(RouteStream(kQuantized));
  gate_squares_ = at::zeros({tokens_, 1});
  for (const auto& [tokens, gates] : flows_[kQuantized].assignments) {
    gate_squares_.index_add_(0, tokens, gates.square());
  }
  if (!plan_.NeedsFloatStream()) return absl::OkStatus();
  RETURN_IF_ERROR(RouteStream(kFloat));
  const bool corrects = *plan_.recipe.residual_correction && block_.mixture->residual_factor != 0;
  return corrects ? FindErrors() : absl::OkStatus();
}

int64_t RoutedTokens::TokensOf(int64_t expert) const {
  return batches_ == 0 ? 0 : flows_[kQuantized].assignments[expert].tokens.size(0);
}

std::vector<CalibrationTokens> RoutedTokens::ForCalibration(int64_t expert) const {
  if (batches_ == 0) return {};
  const auto& [own, gates] = flows_[kQuantized].assignments[expert];
  // Of all ways for a token's gated outputs to undo its error, this changes them least.
  const at::Tensor shares = gates / gate_squares_.index_select(0, own).clamp_min(1e-20);

  const size_t first = block_.mixture->first_step + 2 * expert;
  const int64_t wanted = TokensWanted(block_.steps[first], block_.steps[first + 1]);
  const int64_t count = std::clamp<int64_t>(wanted - own.size(0), 0, tokens_);
  const at::Tensor borrowed =
      (at::arange(count, at::kLong) * tokens_).div(std::max<int64_t>(count, 1), "floor");
  const double usual = std::sqrt(gate_squares_.mean().item<double>() / block_.mixture->active);

  const auto join = [](const at::Tensor& a, const at::Tensor& b) {
    return at::cat({a, b}).split(kRowsAtOnce);
  };
  const std::vector<at::Tensor> tokens = join(own, borrowed);
  const std::vector<at::Tensor> weights = join(gates, at::full({count, 1}, kBorrowedGate * usual));
  const std::vector<at::Tensor> parts = join(shares, at::zeros({count, 1}));
  std::vector<CalibrationTokens> batches(tokens.size());
  for (size_t i = 0; i < batches.size(); ++i) batches[i] = {tokens[i], weights[i], parts[i]};
  return batches;
}

at::Tensor RoutedTokens::Rows(Stream stream, const at::Tensor& tokens) const {
  return flows_[stream].rows->Get(tokens).unsqueeze(0);
}

void RoutedTokens::AddOutputs(Stream stream, int64_t expert, const Weights& weights) {
  if (batches_ == 0 || stream >= flows_.size()) return;
  Flow& flow = flows_[stream];
  const auto& [all, gates] = flow.assignments[expert];
  for (int64_t first = 0; first < all.size(0); first += kRowsAtOnce) {
    const at::Tensor tokens = all.slice(0, first, first + kRowsAtOnce);
    const at::Tensor sums = flow.sums->Get(tokens);
    const Assignment each{at::arange(tokens.size(0), at::device(sums.device()).dtype(at::kLong)),
                          gates.slice(0, first, first + kRowsAtOnce).to(sums.device())};
    AddExpertOutput(block_, expert, weights, flow.rows->Get(tokens), each,
                    LayersFor(plan_.recipe.integer_products), sums);
    flow.sums->Put(tokens, sums);
  }
}

absl::Status RoutedTokens::Join() {
  for (size_t slot = 0; slot < store_.size(); ++slot) {
    ASSIGN_OR_RETURN(const Activations before, store_.Get(slot, options_.device));
    const at::Tensor sum =
        flows_[slot / batches_].sums->Get(TokensOfBatch(slot % batches_, before.residual));
    RETURN_IF_ERROR(store_.Put(slot, {block_.mixture->join(weights_, before, sum)}));
  }
  return absl::OkStatus();
}

}  // namespace beacon
