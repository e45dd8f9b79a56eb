#ifndef BEACON_CLIENT_PIPELINE_ROUTED_TOKENS_H_
#define BEACON_CLIENT_PIPELINE_ROUTED_TOKENS_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <memory>
#include <vector>

#include "client/models/mixture.h"
#include "client/pipeline/calibration.h"
#include "client/pipeline/row_table.h"

namespace beacon {

// An expert with fewer tokens than this borrows the rest from all of the block's.
int64_t TokensWanted(const Step& gate_and_up, const Step& down);

// Some of the tokens that an expert is calibrated on. All are on the CPU.
struct CalibrationTokens {
  at::Tensor tokens;   // Counted through all batches.
  at::Tensor weights;  // [tokens, 1]: what their rows are multiplied by.
  // [tokens, 1]: the part of the residual stream's error that the expert's output is to undo.
  at::Tensor shares;
};

// The calibration tokens of a block, on their way through its routed experts. Not thread-safe.
class RoutedTokens {
 public:
  enum Stream : size_t { kQuantized, kFloat };

  // The references must outlive this object. `weights` are the block's, less its routed experts'.
  RoutedTokens(const Plan& plan, const Block& block, const Weights& weights, ActivationStore& store,
               const Calibration::Options& options);

  // Routes the store's batches, which have taken the block's common steps.
  absl::Status Route();

  // Of the quantized stream.
  int64_t TokensOf(int64_t expert) const;
  // Its own tokens weighted by their gates, and any that it borrows, a batch at a time.
  std::vector<CalibrationTokens> ForCalibration(int64_t expert) const;
  // What the experts read, as [1, tokens, width].
  at::Tensor Rows(Stream stream, const at::Tensor& tokens) const;
  bool has_errors() const { return errors_ != nullptr; }
  // The float stream less the quantized one, before the routed experts add to them.
  at::Tensor Errors(const at::Tensor& tokens) const { return errors_->Get(tokens); }

  // Runs an expert on the tokens that a stream routes to it. Experts must be taken in order.
  void AddOutputs(Stream stream, int64_t expert, const Weights& weights);
  // Puts the block's outputs into the store.
  absl::Status Join();

 private:
  struct Flow {
    std::unique_ptr<RowTable> rows;
    std::unique_ptr<RowTable> sums;
    std::vector<Assignment> assignments;  // For each expert, on the CPU.
  };

  std::unique_ptr<RowTable> NewTable(const at::Tensor& like) const;
  at::Tensor TokensOfBatch(size_t batch, const at::Tensor& stream) const;
  absl::Status RouteStream(Stream stream);
  absl::Status FindErrors();

  const Plan& plan_;
  const Block& block_;
  const Weights& weights_;
  ActivationStore& store_;
  const Calibration::Options& options_;
  std::vector<Flow> flows_;
  const size_t batches_;
  int64_t tokens_ = 0;
  at::Tensor gate_squares_;  // [tokens, 1]: the sum over each token's experts.
  std::unique_ptr<RowTable> errors_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_ROUTED_TOKENS_H_
