#ifndef BEACON_CLIENT_PIPELINE_BASIS_H_
#define BEACON_CLIENT_PIPELINE_BASIS_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "client/checkpoint/checkpoint.h"
#include "client/models/parts.h"

namespace beacon {

// A seeded orthogonal matrix: a Hadamard matrix of the largest power of two in `size`, with random
// signs, times a random orthogonal one for the odd rest (their Kronecker product). If `keeps_mean`,
// a reflection follows that takes the vector of ones back to itself, as a layer norm needs.
at::Tensor MixingMatrix(int64_t size, bool keeps_mean = false);

// Along one axis: from `first` on, the last `size` of every `stride` entries are mixed.
struct Turn {
  int64_t size = 0;
  int64_t stride = size;
  int64_t first = 0;
  bool keeps_mean = false;
};

// Collects what a change of basis does to a checkpoint's tensors. With rows x turned into x R, a
// layer that reads them through a norm becomes W diag(gain) R, and one that writes them R^T W.
class BasisChange {
 public:
  // `source` must outlive this object.
  explicit BasisChange(const Checkpoint& source) : source_(source), changed_(source) {}

  // `gain` names a tensor that multiplies the layer's outputs, and is folded into it.
  void Outputs(const Linear& layer, const Turn& turn, const std::string& gain = "");
  // `norm` is folded into the layer, which needs a bias if the norm has one.
  void Inputs(const Linear& layer, const Turn& turn, const Norm& norm = {});
  // For a tensor that is added to the turned rows.
  void LastAxis(const std::string& tensor, const Turn& turn);

  // Each tensor is changed when it is read.
  Checkpoint Take() &&;

  // For one tensor. The strings name tensors of the source, and an empty one does nothing.
  struct Change {
    std::string from;
    Norm column_gain;
    std::string row_gain;
    // For a bias: it gains this weight times this shift of the inputs.
    std::string weight;
    std::string shift;
    std::optional<Turn> rows;
    std::optional<Turn> columns;
  };

 private:
  void Fill(const std::string& tensor, int value);

  const Checkpoint& source_;
  Checkpoint changed_;
  std::map<std::string, Change> changes_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_BASIS_H_
