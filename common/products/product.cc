// The solver's products have one shape: a large factor times a narrow tile. A BLAS would repack the
// factor for every tile; here it is read in place, and only the tile is packed.

#include <hwy/cache_control.h>

#include <algorithm>

#include "common/products/products.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "common/products/product.cc"
#include <hwy/foreach_target.h>  // Must come before highway.h.
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace beacon::kernels::HWY_NAMESPACE {
namespace {

namespace hn = hwy::HWY_NAMESPACE;

using Tag = hn::CappedTag<float, kLaneMultiple / 2>;
using V = hn::Vec<Tag>;

// Six rows of two vectors are twelve sums, which leaves four of AVX2's registers for the operands.
constexpr int kRows = 6;
constexpr int64_t kStrip = 2 * hn::MaxLanes(Tag());
// The packed piece of the tile stays in the second-level cache.
constexpr int64_t kDepth = 256;
constexpr int64_t kWidth = 128;
constexpr int64_t kLine = 16;

template <int Rows>
HWY_INLINE void AddPatch(const float* a, int64_t a_stride, const float* strip, int64_t depth,
                         float* out, int64_t out_stride) {
  const Tag tag;
  V left[Rows];
  V right[Rows];
  for (int i = 0; i < Rows; ++i) {
    left[i] = right[i] = hn::Zero(tag);
    hwy::Prefetch(out + i * out_stride);
  }
#pragma GCC unroll 4
  for (int64_t k = 0; k < depth; ++k) {
    const V b_left = hn::Load(tag, strip + k * kStrip);
    const V b_right = hn::Load(tag, strip + k * kStrip + kStrip / 2);
    for (int i = 0; i < Rows; ++i) {
      const V factor = hn::Set(tag, a[i * a_stride + k]);
      left[i] = hn::MulAdd(factor, b_left, left[i]);
      right[i] = hn::MulAdd(factor, b_right, right[i]);
    }
  }
  for (int i = 0; i < Rows; ++i) {
    float* row = out + i * out_stride;
    hn::StoreU(hn::LoadU(tag, row) + left[i], tag, row);
    hn::StoreU(hn::LoadU(tag, row + kStrip / 2) + right[i], tag, row + kStrip / 2);
  }
}

// Rows from `row` on, in patches as tall as still fit.
template <int Rows>
void AddRows(const Matrix& a, const float* packed, const Matrix& out, int64_t row) {
  const int64_t strips = out.columns / kStrip;
  const int64_t lines = (a.columns + kLine - 1) / kLine;
  const int64_t lines_per_strip = (lines + strips - 1) / strips;
  for (; row + Rows <= a.rows; row += Rows) {
    const int64_t ahead_end = std::min(row + 2 * Rows, a.rows);
    for (int64_t s = 0; s < strips; ++s) {
      // The factor comes from main memory: each strip fetches its share of the next rows.
      const int64_t line_end = std::min((s + 1) * lines_per_strip, lines);
      for (int64_t ahead = row + Rows; ahead < ahead_end; ++ahead) {
        for (int64_t line = s * lines_per_strip; line < line_end; ++line) {
          hwy::Prefetch(a[ahead] + line * kLine);
        }
      }
      AddPatch<Rows>(a[row], a.stride, packed + s * a.columns * kStrip, a.columns,
                     out[row] + s * kStrip, out.stride);
    }
  }
  if constexpr (Rows > 1) AddRows<Rows == kRows ? 4 : Rows / 2>(a, packed, out, row);
}

void Pack(const Matrix& b, float sign, float* packed) {
  const Tag tag;
  const V factor = hn::Set(tag, sign);
  for (int64_t k = 0; k < b.rows; ++k) {
    for (int64_t column = 0; column < b.columns; column += kStrip) {
      float* to = packed + column * b.rows + k * kStrip;
      hn::Store(factor * hn::LoadU(tag, b[k] + column), tag, to);
      hn::Store(factor * hn::LoadU(tag, b[k] + column + kStrip / 2), tag, to + kStrip / 2);
    }
  }
}

void AddProductImpl(const Matrix& a, const Matrix& b, float sign, const Matrix& out) {
  alignas(64) float packed[kDepth * kWidth];
  for (int64_t k = 0; k < a.columns; k += kDepth) {
    const Range depth{k, std::min(k + kDepth, a.columns)};
    for (int64_t column = 0; column < out.columns; column += kWidth) {
      const Range width{column, std::min(column + kWidth, out.columns)};
      Pack(b.Rows(depth).Columns(width), sign, packed);
      AddRows<kRows>(a.Columns(depth), packed, out.Columns(width), 0);
    }
  }
}

}  // namespace
}  // namespace beacon::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace beacon::kernels {

HWY_EXPORT(AddProductImpl);
void AddProduct(const Matrix& a, const Matrix& b, float sign, const Matrix& out) {
  HWY_DYNAMIC_DISPATCH(AddProductImpl)(a, b, sign, out);
}

}  // namespace beacon::kernels
#endif
