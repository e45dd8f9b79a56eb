#ifndef BEACON_CLIENT_EVALUATE_FORWARD_H_
#define BEACON_CLIENT_EVALUATE_FORWARD_H_

#include <ATen/core/Tensor.h>
#include <absl/status/status.h>

#include <cstdint>
#include <functional>
#include <span>
#include <stop_token>
#include <utility>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/data/samples.h"
#include "client/models/model.h"

// Whole models run forward in bounded memory, for evaluation and for tuning.
namespace beacon {

struct Network {
  const Model& model;
  const Checkpoint& checkpoint;
};

// Counts work, in samples passed through one block, and notices a request to stop.
class Meter {
 public:
  Meter(std::function<void(int64_t, int64_t)> progress, std::stop_token stop_token, int64_t total)
      : progress_(std::move(progress)), stop_token_(std::move(stop_token)), total_(total) {}

  absl::Status Advance(int64_t work);

 private:
  std::function<void(int64_t, int64_t)> progress_;
  std::stop_token stop_token_;
  int64_t total_;
  int64_t done_ = 0;
};

// Refuses samples of the wrong kind, length or size, and ids or labels that the model lacks.
absl::Status CheckSamples(const Model& model, const Samples& samples);

// A sample has one row of logits for each token of text, or one for an image.
int64_t RowsPerSample(const Samples& samples);

// Cuts the head's input along its rows, so that each piece's logits are small.
std::vector<at::Tensor> HeadPieces(const Model& model, const at::Tensor& hidden);

struct ForwardOptions {
  c10::Device device = c10::kCPU;
  int64_t activation_bytes = 0;
};

// Gets each network's log-probabilities, [rows, classes], for the rows from `first_row` on.
using PieceVisitor = std::function<void(int64_t first_row, const std::vector<at::Tensor>& pieces)>;

// Runs networks of one vocabulary on the chosen samples, and visits all rows in order. A chunk of
// samples goes through one block at a time. Outputs that are not finite are an error.
absl::Status RunNetworks(std::span<const Network> networks, const Samples& samples,
                         std::span<const int64_t> indices, const ForwardOptions& options,
                         Meter& meter, const PieceVisitor& visit);

// KL(reference || other) from log-probabilities, summed over rows.
double SumOfKl(const at::Tensor& reference, const at::Tensor& other);

}  // namespace beacon

#endif  // BEACON_CLIENT_EVALUATE_FORWARD_H_
