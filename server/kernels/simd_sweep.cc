// Few codes move in a sweep. Vectors of inputs are screened for those that might, and G q is
// brought up to date by the rows of G that did.

#include <hwy/cache_control.h>

#include <algorithm>
#include <numeric>
#include <vector>

#include "server/kernels/coordinate.h"
#include "server/kernels/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "server/kernels/simd_sweep.cc"
#include <hwy/foreach_target.h>  // Must come before highway.h.
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace beacon::kernels::HWY_NAMESPACE {
namespace {

namespace hn = hwy::HWY_NAMESPACE;

using Tag = hn::CappedTag<float, 16>;
using V = hn::Vec<Tag>;

constexpr int64_t kLanes = hn::MaxLanes(Tag());
// Inputs whose moves are applied together, and the columns of their rows that are cached at once.
constexpr int64_t kBlock = kSweepStrip;
constexpr int64_t kChunk = kSweepStrip;
constexpr int kSums = 8;
static_assert(kSweepStrip % (kSums * kLanes) == 0);

struct Move {
  const float* row;
  float size;
};

HWY_INLINE void Prefetch(const float* row, Range columns) {
  for (int64_t j = columns.begin; j < columns.end; j += 16) hwy::Prefetch(row + j);
}

// sums[columns] += the moves times their rows.
HWY_INLINE void Apply(const Move* first, const Move* last, Range columns, float* sums) {
  const Tag tag;
  for (int64_t j = columns.begin; j < columns.end; j += kSums * kLanes) {
    V strip[kSums];
    for (int i = 0; i < kSums; ++i) strip[i] = hn::LoadU(tag, sums + j + i * kLanes);
    for (const Move* move = first; move != last; ++move) {
      const V size = hn::Set(tag, move->size);
      for (int i = 0; i < kSums; ++i) {
        strip[i] = hn::MulAdd(size, hn::LoadU(tag, move->row + j + i * kLanes), strip[i]);
      }
    }
    for (int i = 0; i < kSums; ++i) hn::StoreU(strip[i], tag, sums + j + i * kLanes);
  }
}

// The first input of `range` whose code might move, or the range's end. While the cosine is
// positive, the moves that raise it form an interval next to zero. So one exists only if a single
// step does, and with u = b d / a that is where 2 |u - e| > g - u^2 / d.
HWY_INLINE int64_t Screen(const SweepState& s, int64_t channel, Range range) {
  if (s.a[channel] <= 0 || s.d[channel] <= 0) return range.begin;
  const Tag tag;
  const V ratio = hn::Set(tag, static_cast<float>(s.d[channel] / s.a[channel]));
  const V inverse_d = hn::Set(tag, static_cast<float>(1 / s.d[channel]));
  const V low = hn::Set(tag, s.lows[channel]);
  const V high = hn::Set(tag, s.lows[channel] + static_cast<float>(s.levels - 1));
  for (int64_t t = range.begin; t < range.end; t += kLanes) {
    const V u = hn::LoadU(tag, s.pull[channel] + t) * ratio;
    const V slope = u - hn::LoadU(tag, s.gram_codes[channel] + t);
    const V curvature = hn::NegMulAdd(u * inverse_d, u, hn::LoadU(tag, s.diagonal + t));
    const V code = hn::LoadU(tag, s.codes[channel] + t);
    const auto rises = hn::And(slope + slope > curvature, code < high);
    const auto falls = hn::And(hn::Neg(slope + slope) > curvature, code > low);
    const intptr_t found = hn::FindFirstTrue(tag, hn::Or(rises, falls));
    if (found >= 0) return std::min<int64_t>(t + found, range.end);
  }
  return range.end;
}

// Sweeps one channel's block, and keeps G q up to date inside the block only.
void SweepBlock(const SweepState& s, int64_t channel, int64_t begin, std::vector<Move>& moves) {
  const int64_t end = std::min(begin + kBlock, s.gram.rows);
  float* codes = s.codes[channel];
  float* gram_codes = s.gram_codes[channel];
  for (int64_t t = begin; (t = Screen(s, channel, {t, end})) < end; ++t) {
    Coordinate c{s.a[channel], s.d[channel], s.pull[channel][t], gram_codes[t], s.diagonal[t]};
    const double down = s.lows[channel] - codes[t];
    const double size = c.BestMove(down, down + s.levels - 1);
    if (size == 0) continue;
    c.Move(size);
    s.a[channel] = c.a;
    s.d[channel] = c.d;
    const Move move{s.gram[t], static_cast<float>(size)};
    codes[t] += move.size;
    Apply(&move, &move + 1, {begin, begin + kBlock}, gram_codes);
    moves.push_back(move);
  }
}

// Brings G q up to date outside the block. Channel active[i] made moves starts[i] to starts[i + 1].
void ApplyElsewhere(const SweepState& s, int64_t begin, const std::vector<int64_t>& active,
                    const std::vector<Move>& moves, const std::vector<size_t>& starts) {
  const int64_t padded = (s.gram.rows + kBlock - 1) / kBlock * kBlock;
  const int64_t rows = std::min(kBlock, s.gram.rows - begin);
  // With few moves, a row of G is seldom used twice, and is best read from end to end.
  const bool dense = static_cast<int64_t>(moves.size()) > 2 * kBlock;
  const int64_t chunk = dense ? kChunk : padded;
  const auto count = static_cast<int64_t>(active.size());
  for (const Range side : {Range{0, begin}, Range{begin + kBlock, padded}}) {
    for (int64_t j = side.begin; j < side.end; j += chunk) {
      const Range columns{j, std::min(j + chunk, side.end)};
      for (int64_t i = 0; i < count; ++i) {
        if (dense) {
          // Each channel fetches its share of G's next chunk, and the next channel's sums.
          for (int64_t t = i; t < rows; t += count) {
            Prefetch(s.gram[begin + t], {columns.end, std::min(columns.end + chunk, side.end)});
          }
          if (i + 1 < count) Prefetch(s.gram_codes[active[i + 1]], columns);
        }
        if (starts[i] == starts[i + 1]) continue;
        Apply(moves.data() + starts[i], moves.data() + starts[i + 1], columns,
              s.gram_codes[active[i]]);
      }
    }
  }
}

void SweepImpl(const SweepState& s, int loops, const std::stop_token& stop) {
  const int64_t padded = (s.gram.rows + kBlock - 1) / kBlock * kBlock;
  std::vector<int64_t> active(s.codes.rows);
  std::iota(active.begin(), active.end(), 0);
  std::vector<Move> moves;
  std::vector<size_t> starts;
  for (int loop = 0; loop < loops && !active.empty(); ++loop) {
    std::vector<bool> moved(s.codes.rows);
    for (int64_t begin = 0; begin < padded; begin += kBlock) {
      if (stop.stop_requested()) return;
      moves.clear();
      starts.assign(1, 0);
      for (const int64_t channel : active) {
        const int64_t next = std::min(channel + 1, s.codes.rows - 1);
        for (const Matrix& m : {s.pull, s.gram_codes, s.codes}) {
          Prefetch(m[next], {begin, begin + kBlock});
        }
        SweepBlock(s, channel, begin, moves);
        if (moves.size() > starts.back()) moved[channel] = true;
        starts.push_back(moves.size());
      }
      ApplyElsewhere(s, begin, active, moves, starts);
    }
    std::erase_if(active, [&](int64_t channel) { return !moved[channel]; });
  }
}

}  // namespace
}  // namespace beacon::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace beacon::kernels {

HWY_EXPORT(SweepImpl);
void SweepSparsely(const SweepState& state, int loops, const std::stop_token& stop) {
  HWY_DYNAMIC_DISPATCH(SweepImpl)(state, loops, stop);
}

}  // namespace beacon::kernels
#endif
