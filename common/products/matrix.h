#ifndef BEACON_COMMON_PRODUCTS_MATRIX_H_
#define BEACON_COMMON_PRODUCTS_MATRIX_H_

// nvcc reads this file too: it is C++17 and knows no LibTorch.

#include <cstdint>

#ifdef __CUDACC__
#define BEACON_HOST_DEVICE __host__ __device__
#else
#define BEACON_HOST_DEVICE
#endif

namespace beacon::kernels {

// A tile's width is a multiple of this: two of the widest vectors, or one warp.
inline constexpr int64_t kLaneMultiple = 32;

struct Range {
  int64_t begin = 0;
  int64_t end = 0;

  BEACON_HOST_DEVICE int64_t size() const { return end - begin; }
};

// A view of row-major floats.
struct Matrix {
  float* data = nullptr;
  int64_t rows = 0;
  int64_t columns = 0;
  int64_t stride = 0;

  BEACON_HOST_DEVICE float* operator[](int64_t row) const { return data + row * stride; }
  Matrix Rows(Range r) const { return {(*this)[r.begin], r.size(), columns, stride}; }
  Matrix Columns(Range c) const { return {data + c.begin, rows, c.size(), stride}; }
};

}  // namespace beacon::kernels

#endif  // BEACON_COMMON_PRODUCTS_MATRIX_H_
