#ifndef BEACON_CLIENT_PIPELINE_GRAM_H_
#define BEACON_CLIENT_PIPELINE_GRAM_H_

#include <ATen/core/Tensor.h>

#include "client/pipeline/products.h"

namespace beacon {

// Sums X^T X over batches of rows, at little more than half the cost of the plain product.
class GramSum {
 public:
  // `rows` is float32 [M, N].
  void Add(const at::Tensor& rows) { Add(Vectors(rows.t(), /*in_integers=*/false)); }
  // The same, given the columns of the rows.
  void Add(const Vectors& inputs);

  // The symmetric [N, N] sum. The object is empty afterwards.
  at::Tensor Take();

 private:
  at::Tensor lower_;  // Right only on and below the diagonal.
};

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_GRAM_H_
