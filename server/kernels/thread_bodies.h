#ifndef BEACON_SERVER_KERNELS_THREAD_BODIES_H_
#define BEACON_SERVER_KERNELS_THREAD_BODIES_H_

// Every step's body for one channel: what a GPU thread runs, and what the host runs in its place.

#include <cmath>
#include <cstdint>

#include "server/kernels/coordinate.h"
#include "server/kernels/steps.h"

#undef BEACON_BODY
#define BEACON_BODY BEACON_HOST_DEVICE inline

namespace beacon::kernels::thread {

// Highway's names, for plain numbers.
template <class V>
BEACON_BODY V Min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
BEACON_BODY V Max(V a, V b) {
  return a > b ? a : b;
}
template <class V>
BEACON_BODY V Abs(V a) {
  return std::fabs(a);
}
template <class V>
BEACON_BODY V Round(V a) {
  return std::rint(a);
}
template <class V>
BEACON_BODY V Floor(V a) {
  return std::floor(a);
}
template <class V>
BEACON_BODY V MulAdd(V a, V b, V c) {
  return std::fma(a, b, c);
}
template <class V>
BEACON_BODY V NegMulAdd(V a, V b, V c) {
  return std::fma(-a, b, c);
}
template <class V>
BEACON_BODY V IfThenElse(bool condition, V yes, V no) {
  return condition ? yes : no;
}

template <typename Real>
struct OneLane {
  using V = Real;

  template <typename Number>
  static BEACON_BODY V Splat(Number value) {
    return static_cast<V>(value);
  }
  template <typename Stored>
  static BEACON_BODY V Load(const Stored* from) {
    return *from;
  }
  template <typename Stored>
  static BEACON_BODY void Store(V value, Stored* to) {
    *to = static_cast<Stored>(value);
  }
  static BEACON_BODY bool All(bool condition) { return condition; }
};

#include "server/kernels/grid_steps-inl.h"
// Each of the next files uses those above it.
#include "server/kernels/block_steps-inl.h"
#include "server/kernels/typed_steps-inl.h"

BEACON_BODY void Run(const SweepStep& s, int64_t lane) {
  const SweepState& state = s.state;
  Coordinate c{state.a[lane], state.d[lane], 0, 0, 0};
  for (int64_t t = s.block.begin; t < s.block.end; ++t) {
    const int64_t i = t - s.block.begin;
    c.b = state.pull[t][lane];
    c.g = state.diagonal[t];
    c.e = AddProducts<OneLane<float>>(state.gram_codes[t][lane], state.gram[t] + s.block.begin,
                                      Range{0, i}, s.moves, lane);
    const double down = state.lows[lane] - state.codes[t][lane];
    const double move = c.BestMove(down, down + state.levels - 1);
    c.Move(move);
    state.codes[t][lane] += static_cast<float>(move);
    s.moves[i][lane] = static_cast<float>(move);
  }
  state.a[lane] = c.a;
  state.d[lane] = c.d;
}

template <class Kind>
BEACON_BODY void RunThread(const Kind& step, int64_t lane, int64_t part) {
  Run<OneLane<typename Kind::Real>>(step, lane, part);
}
BEACON_BODY void RunThread(const SweepStep& step, int64_t lane, int64_t /*part*/) {
  Run(step, lane);
}

}  // namespace beacon::kernels::thread

#endif  // BEACON_SERVER_KERNELS_THREAD_BODIES_H_
