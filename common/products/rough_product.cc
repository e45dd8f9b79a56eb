// AVX2 and AVX-512 multiply 16-bit integers at up to twice the rate of floats. Each run of a row of
// `a`, and of a column of `b`, is scaled to a length just under 2^15 and rounded. Every entry then
// fits 16 bits and, by Cauchy-Schwarz, every sum fits 32.

#include <hwy/cache_control.h>

#include <algorithm>
#include <cmath>

#include "common/products/products.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "common/products/rough_product.cc"
#include <hwy/foreach_target.h>  // Must come before highway.h.
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace beacon::kernels::HWY_NAMESPACE {
namespace {

#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX2

namespace hn = hwy::HWY_NAMESPACE;

constexpr hn::ScalableTag<float> kFloats;
constexpr hn::ScalableTag<int32_t> kInts;
using Floats = hn::Vec<hn::ScalableTag<float>>;
using Ints = hn::Vec<hn::ScalableTag<int32_t>>;

constexpr int64_t kLanes = hn::MaxLanes(kFloats);
constexpr int kRows = 6;
constexpr int64_t kStrip = 2 * kLanes;
constexpr int64_t kDepth = kRoughRun;
constexpr int64_t kWidth = 512;
constexpr int64_t kLine = 16;
constexpr float kLength = 32700;
// Added to a sum of squares, this covers whatever underflowed.
constexpr float kLeastSquares = 1e-35F;
constexpr bool kIsAvx512 = HWY_TARGET <= HWY_AVX3;

bool HasVnni() { return kIsAvx512 && __builtin_cpu_supports("avx512vnni"); }

// Of each two vectors along the depth, the entries in one lane share a 32-bit word.
HWY_INLINE Ints Pair(Floats first, Floats second, Floats scale) {
  const Ints low = hn::NearestInt(first * scale);
  const Ints high = hn::NearestInt(second * scale);
  return hn::Or(hn::And(low, hn::Set(kInts, 0xFFFF)), hn::ShiftLeft<16>(high));
}

// Adds to each sum both products of its words' halves. VNNI gives the same sums in one instruction.
// That is in assembly, as Highway's target for it also assumes AVX-VNNI, which Ice Lake and Zen 4
// lack.
template <bool Vnni>
HWY_INLINE Ints AddPairs(Ints a, Ints b, Ints sums) {
  if constexpr (Vnni) {
    asm("vpdpwssd %2, %1, %0" : "+v"(sums.raw) : "v"(a.raw), "v"(b.raw));
    return sums;
  }
  constexpr hn::ScalableTag<int16_t> kShorts;
  Ints unused = hn::Zero(kInts);  // On x86 the first sum takes both products.
  return hn::ReorderWidenMulAccumulate(kInts, hn::BitCast(kShorts, a), hn::BitCast(kShorts, b),
                                       sums, unused);
}

// A RoundedRun holds strips of vectors, and a strip holds one word of each of them after another.
HWY_INLINE int32_t* WordsOf(const RoundedRun& run, int64_t vector) {
  return run.words + vector / kStrip * kStrip * run.pairs + vector % kStrip;
}

// Up to kWidth columns.
void PackColumns(const Matrix& b, float sign, const RoundedRun& packed) {
  alignas(64) float scales[kWidth];
  std::fill_n(scales, b.columns, kLeastSquares);
  for (int64_t k = 0; k < b.rows; ++k) {
    for (int64_t j = 0; j < b.columns; j += kLanes) {
      const Floats value = hn::LoadU(kFloats, b[k] + j);
      hn::Store(hn::MulAdd(value, value, hn::Load(kFloats, scales + j)), kFloats, scales + j);
    }
  }
  for (int64_t j = 0; j < b.columns; j += kLanes) {
    const Floats unit = hn::Sqrt(hn::Load(kFloats, scales + j)) / hn::Set(kFloats, kLength);
    hn::Store(unit, kFloats, packed.units + j);
    hn::Store(hn::Set(kFloats, sign) / unit, kFloats, scales + j);
  }
  static constexpr float kZeros[kWidth] = {};
  for (int64_t pair = 0; pair < packed.pairs; ++pair) {
    const int64_t k = pair / kLanes * kStrip + pair % kLanes;
    const float* first = k < b.rows ? b[k] : kZeros;
    const float* second = k + kLanes < b.rows ? b[k + kLanes] : kZeros;
    for (int64_t j = 0; j < b.columns; j += kLanes) {
      hn::Store(Pair(hn::LoadU(kFloats, first + j), hn::LoadU(kFloats, second + j),
                     hn::Load(kFloats, scales + j)),
                kInts, WordsOf(packed, j) + pair * kStrip);
    }
  }
}

// Returns the unit that the row's integers count.
HWY_INLINE float PackRow(const float* row, int64_t size, int32_t* words) {
  float padded[kDepth];
  if (size % kLaneMultiple != 0) {
    std::fill(std::copy_n(row, size, padded), padded + kDepth, 0.0F);
    row = padded;
    size = 2 * RoundedRun::PairsFor(size);
  }
  Floats sums[] = {hn::Zero(kFloats), hn::Zero(kFloats)};
  for (int64_t k = 0; k < size; k += kStrip) {
    for (int half = 0; half < 2; ++half) {
      const Floats value = hn::LoadU(kFloats, row + k + half * kLanes);
      sums[half] = hn::MulAdd(value, value, sums[half]);
    }
  }
  const float squares = hn::GetLane(hn::SumOfLanes(kFloats, sums[0] + sums[1])) + kLeastSquares;
  const float unit = std::sqrt(squares) / kLength;
  const Floats scale = hn::Set(kFloats, 1 / unit);
  for (int64_t k = 0; k < size; k += kStrip) {
    hn::Store(Pair(hn::LoadU(kFloats, row + k), hn::LoadU(kFloats, row + k + kLanes), scale), kInts,
              words + k / 2);
  }
  return unit;
}

// The vectors of the left operand that make one patch's rows.
struct PatchRows {
  float units[kRows];
  const int32_t* words[kRows];
};

// Each of a row's words lies `Step` after the last.
template <bool Vnni, int64_t Step>
HWY_INLINE void AddPatch(const PatchRows& a, const RoundedRun& b, int64_t column,
                         const Matrix& out) {
  Ints sums[kRows][2];
  for (int i = 0; i < kRows; ++i) {
    sums[i][0] = sums[i][1] = hn::Zero(kInts);
    if (i < out.rows) hwy::Prefetch(out[i] + column);
  }
  const int32_t* strip = WordsOf(b, column);
  for (int64_t pair = 0; pair < b.pairs; ++pair) {
    const Ints columns[] = {hn::Load(kInts, strip + pair * kStrip),
                            hn::Load(kInts, strip + pair * kStrip + kLanes)};
    for (int i = 0; i < kRows; ++i) {
      const Ints row = hn::Set(kInts, a.words[i][pair * Step]);
      for (int half = 0; half < 2; ++half) {
        sums[i][half] = AddPairs<Vnni>(row, columns[half], sums[i][half]);
      }
    }
  }
  for (int i = 0; i < kRows; ++i) {
    for (int half = 0; half < 2 && i < out.rows; ++half) {
      const int64_t j = column + half * kLanes;
      const Floats unit = hn::Set(kFloats, a.units[i]) * hn::Load(kFloats, b.units + j);
      const Floats sum = hn::ConvertTo(kFloats, sums[i][half]);
      hn::StoreU(hn::MulAdd(sum, unit, hn::LoadU(kFloats, out[i] + j)), kFloats, out[i] + j);
    }
  }
}

template <bool Vnni>
void AddRows(const Matrix& a, const RoundedRun& b, const Matrix& out) {
  const int64_t strips = out.columns / kStrip;
  const int64_t floats_per_strip = (kDepth / kLine + strips - 1) / strips * kLine;
  alignas(64) int32_t words[kRows][kDepth / 2] = {};
  PatchRows packed = {};
  for (int i = 0; i < kRows; ++i) packed.words[i] = words[i];
  for (int64_t row = 0; row < a.rows; row += kRows) {
    const Range rows{row, std::min(row + kRows, a.rows)};
    for (int64_t i = 0; i < rows.size(); ++i) {
      packed.units[i] = PackRow(a[row + i], a.columns, words[i]);
    }
    for (int64_t s = 0; s < strips; ++s) {
      // The factor comes from main memory: each strip fetches its share of the next rows.
      const int64_t end = std::min((s + 1) * floats_per_strip, a.columns);
      for (int64_t ahead = rows.end; ahead < std::min(rows.end + kRows, a.rows); ++ahead) {
        for (int64_t k = s * floats_per_strip; k < end; k += kLine) hwy::Prefetch(a[ahead] + k);
      }
      AddPatch<Vnni, 1>(packed, b, s * kStrip, out.Rows(rows));
    }
  }
}

void AddRoughProductImpl(const Matrix& a, const Matrix& b, float sign, const Matrix& out) {
  // Rounding the operands must be repaid.
  constexpr int64_t kLeastSide = 96;
  if (std::min(a.rows, a.columns) < kLeastSide) {
    AddProduct(a, b, sign, out);
    return;
  }
  const auto add_rows = HasVnni() ? AddRows<kIsAvx512> : AddRows<false>;
  alignas(64) int32_t words[kDepth / 2 * kWidth];
  alignas(64) float units[kWidth];
  for (int64_t k = 0; k < a.columns; k += kDepth) {
    const Range depth{k, std::min(k + kDepth, a.columns)};
    const RoundedRun packed{words, units, RoundedRun::PairsFor(depth.size())};
    for (int64_t column = 0; column < out.columns; column += kWidth) {
      const Range width{column, std::min(column + kWidth, out.columns)};
      PackColumns(b.Rows(depth).Columns(width), sign, packed);
      add_rows(a.Columns(depth), packed, out.Columns(width));
    }
  }
}

bool HasRoughProductsImpl() { return true; }
bool RoughProductsAreFasterImpl() { return !kIsAvx512 || HasVnni(); }

void RoundRowsImpl(const Matrix& run, const RoundedRun& to) {
  alignas(64) int32_t words[kDepth / 2];
  for (int64_t row = 0; row < run.rows; ++row) {
    to.units[row] = PackRow(run[row], run.columns, words);
    int32_t* const spread = WordsOf(to, row);
    for (int64_t pair = 0; pair < to.pairs; ++pair) spread[pair * kStrip] = words[pair];
  }
}

void RoundColumnsImpl(const Matrix& run, const RoundedRun& to) {
  for (int64_t column = 0; column < run.columns; column += kWidth) {
    PackColumns(run.Columns({column, std::min(column + kWidth, run.columns)}), 1, to.From(column));
  }
}

template <bool Vnni>
void AddRoundedRows(const RoundedRun& a, const RoundedRun& b, const Matrix& out) {
  for (int64_t row = 0; row < out.rows; row += kRows) {
    const Range rows{row, std::min(row + kRows, out.rows)};
    PatchRows patch = {};
    for (int i = 0; i < kRows; ++i) {
      const int64_t vector = std::min(row + i, rows.end - 1);
      patch.units[i] = a.units[vector];
      patch.words[i] = WordsOf(a, vector);
    }
    for (int64_t column = 0; column < out.columns; column += kStrip) {
      AddPatch<Vnni, kStrip>(patch, b, column, out.Rows(rows));
    }
  }
}

void AddRoundedProductImpl(const RoundedRun& a, const RoundedRun& b, const Matrix& out) {
  (HasVnni() ? AddRoundedRows<kIsAvx512> : AddRoundedRows<false>)(a, b, out);
}

#else

bool HasRoughProductsImpl() { return false; }
bool RoughProductsAreFasterImpl() { return false; }
void RoundRowsImpl(const Matrix&, const RoundedRun&) { HWY_ASSERT(HasRoughProducts()); }
void RoundColumnsImpl(const Matrix&, const RoundedRun&) { HWY_ASSERT(HasRoughProducts()); }
void AddRoundedProductImpl(const RoundedRun&, const RoundedRun&, const Matrix&) {
  HWY_ASSERT(HasRoughProducts());
}

void AddRoughProductImpl(const Matrix& a, const Matrix& b, float sign, const Matrix& out) {
  AddProduct(a, b, sign, out);
}

#endif

}  // namespace
}  // namespace beacon::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace beacon::kernels {

HWY_EXPORT(AddRoughProductImpl);
void AddRoughProduct(const Matrix& a, const Matrix& b, float sign, const Matrix& out) {
  HWY_DYNAMIC_DISPATCH(AddRoughProductImpl)(a, b, sign, out);
}

HWY_EXPORT(HasRoughProductsImpl);
bool HasRoughProducts() { return HWY_DYNAMIC_DISPATCH(HasRoughProductsImpl)(); }

HWY_EXPORT(RoughProductsAreFasterImpl);
bool RoughProductsAreFaster() { return HWY_DYNAMIC_DISPATCH(RoughProductsAreFasterImpl)(); }

HWY_EXPORT(RoundRowsImpl);
void RoundRows(const Matrix& run, const RoundedRun& to) {
  HWY_DYNAMIC_DISPATCH(RoundRowsImpl)(run, to);
}

HWY_EXPORT(RoundColumnsImpl);
void RoundColumns(const Matrix& run, const RoundedRun& to) {
  HWY_DYNAMIC_DISPATCH(RoundColumnsImpl)(run, to);
}

HWY_EXPORT(AddRoundedProductImpl);
void AddRoundedProduct(const RoundedRun& a, const RoundedRun& b, const Matrix& out) {
  HWY_DYNAMIC_DISPATCH(AddRoundedProductImpl)(a, b, out);
}

}  // namespace beacon::kernels
#endif
