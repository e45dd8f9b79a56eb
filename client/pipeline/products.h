#ifndef BEACON_CLIENT_PIPELINE_PRODUCTS_H_
#define BEACON_CLIENT_PIPELINE_PRODUCTS_H_

// Calibration's matrix products, which a CPU may take in 16-bit integers.

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "client/models/model.h"
#include "common/products/products.h"

namespace beacon {

// The rows of a matrix, ready to be multiplied with others. In integers, the number of threads
// does not change a result.
class Vectors {
 public:
  // With `in_integers`, it keeps a rounded copy if the matrix is large enough to repay that, and is
  // float32 on the CPU. A transposed view is read in place.
  Vectors(at::Tensor matrix, bool in_integers);

  const at::Tensor& matrix() const { return matrix_; }

  // out[i][j] += this[i] . others[j]
  void AddProducts(const Vectors& others, const at::Tensor& out) const;
  // Those with itself, on and below the diagonal. What lies above it in `out` is left undefined.
  void AddLowerProducts(const at::Tensor& out) const;
  // As at::linear, on which `bias` may be undefined.
  at::Tensor Linear(const Vectors& weight, const at::Tensor& bias) const;

 private:
  enum class Part { kWhole, kLower };

  bool IsRoundedWith(const Vectors& others) const;
  kernels::RoundedRun Run(int64_t index) const;
  void AddRounded(const Vectors& others, Part part, const at::Tensor& out) const;

  at::Tensor matrix_;
  at::Tensor words_;  // [runs, vectors, words of a run]; undefined without a rounded copy.
  at::Tensor units_;  // [runs, vectors]
};

// ApplyLayers, or its like in integers.
LayerFunction LayersFor(bool in_integers);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_PRODUCTS_H_
