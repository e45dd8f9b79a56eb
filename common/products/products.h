#ifndef BEACON_COMMON_PRODUCTS_PRODUCTS_H_
#define BEACON_COMMON_PRODUCTS_PRODUCTS_H_

// Matrix products on the CPU, on the best instruction set that the machine has. They start no
// threads, and a column's result does not depend on its neighbours.

#include <cstdint>

#include "common/products/matrix.h"

namespace beacon::kernels {

// out += sign * a b. The width of `b` and `out` is a multiple of kLaneMultiple.
void AddProduct(const Matrix& a, const Matrix& b, float sign, const Matrix& out);
// The same, sooner, with errors of about 2e-4 of the terms' root sum of squares, provided that each
// run of this many terms is of one order of size.
inline constexpr int64_t kRoughRun = 256;
void AddRoughProduct(const Matrix& a, const Matrix& b, float sign, const Matrix& out);

// The rest is a rough product in its parts, for operands that are rounded once and used often.
// It may be called only where the processor has them.
bool HasRoughProducts();
// Whether they outrun a BLAS's float32 products, which on AVX-512 takes VNNI.
bool RoughProductsAreFaster();

// One run of the terms of some vectors, as 16-bit integers. Its memory is aligned to 64 bytes, and
// has room for a multiple of kLaneMultiple vectors.
struct RoundedRun {
  int32_t* words = nullptr;  // Each holds two terms, and each vector has `pairs` of them.
  float* units = nullptr;    // For each vector, what its integers count.
  int64_t pairs = 0;

  static int64_t PairsFor(int64_t terms) {
    return (terms + kLaneMultiple - 1) / kLaneMultiple * kLaneMultiple / 2;
  }
  // `first` is a multiple of kLaneMultiple.
  RoundedRun From(int64_t first) const { return {words + first * pairs, units + first, pairs}; }
};

// The vectors are the rows of `run`, or its columns, which come in a multiple of kLaneMultiple.
void RoundRows(const Matrix& run, const RoundedRun& to);
void RoundColumns(const Matrix& run, const RoundedRun& to);

// out[i][j] += vector i of `a` times vector j of `b`. The width is a multiple of kLaneMultiple.
void AddRoundedProduct(const RoundedRun& a, const RoundedRun& b, const Matrix& out);

}  // namespace beacon::kernels

#endif  // BEACON_COMMON_PRODUCTS_PRODUCTS_H_
