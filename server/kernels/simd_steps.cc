#include <algorithm>
#include <type_traits>
#include <variant>

#include "server/kernels/coordinate.h"
#include "server/kernels/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "server/kernels/simd_steps.cc"
#include <hwy/foreach_target.h>  // Must come before highway.h.
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace beacon::kernels::HWY_NAMESPACE {
namespace {

namespace hn = hwy::HWY_NAMESPACE;

// A vector of channels, computed in `Real` whatever they are stored in.
template <typename Real>
struct VectorLanes {
  using Tag = hn::CappedTag<Real, kLaneMultiple / 2>;
  using V = hn::Vec<Tag>;

  template <typename Number>
  static HWY_INLINE V Splat(Number value) {
    return hn::Set(Tag(), static_cast<Real>(value));
  }
  template <typename Stored>
  static HWY_INLINE V Load(const Stored* from) {
    if constexpr (std::is_same_v<Stored, Real>) {
      return hn::LoadU(Tag(), from);
    } else {
      return hn::PromoteTo(Tag(), hn::LoadU(hn::Rebind<Stored, Tag>(), from));
    }
  }
  template <typename Stored>
  static HWY_INLINE void Store(V value, Stored* to) {
    if constexpr (std::is_same_v<Stored, Real>) {
      hn::StoreU(value, Tag(), to);
    } else {
      const hn::Rebind<Stored, Tag> narrow;
      hn::StoreU(hn::DemoteTo(narrow, value), narrow, to);
    }
  }
  static HWY_INLINE bool All(hn::Mask<Tag> mask) { return hn::AllTrue(Tag(), mask); }
};

#undef BEACON_BODY
#define BEACON_BODY HWY_INLINE
#include "server/kernels/grid_steps-inl.h"
// Each of the next files uses those above it.
#include "server/kernels/block_steps-inl.h"
#include "server/kernels/typed_steps-inl.h"

struct Runner {
  // By value: the compiler then knows that no store changes the step.
  template <typename Kind>
  HWY_NOINLINE void operator()(const Kind step) const {  // NOLINT(performance-*)
    using L = VectorLanes<typename Kind::Real>;
    const int64_t width = hn::Lanes(typename L::Tag());
    for (int64_t part = 0; part < step.extent.parts; ++part) {
      for (int64_t lane = 0; lane < step.extent.lanes; lane += width) Run<L>(step, lane, part);
    }
  }
};

// Each vector of channels walks down all rows, so a dot product takes a few rows at a time, which
// stay in the first-level cache until the last vector has seen them.
void RunDot(const DotStep& step) {
  constexpr int64_t kRows = 16;
  for (int64_t t = 0; t < step.x.rows; t += kRows) {
    const Range rows{t, std::min(t + kRows, step.x.rows)};
    const float* weights = step.weights == nullptr ? nullptr : step.weights + t;
    Runner()(DotStep{step.extent, step.x.Rows(rows), step.y.Rows(rows), weights, step.out});
  }
}

void RunStep(const Step& step) {
  if (const auto* dot = std::get_if<DotStep>(&step)) {
    RunDot(*dot);
  } else {
    std::visit(Runner(), step);
  }
}

}  // namespace
}  // namespace beacon::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace beacon::kernels {

HWY_EXPORT(RunStep);
void RunSimd(const Step& step) { HWY_DYNAMIC_DISPATCH(RunStep)(step); }

}  // namespace beacon::kernels
#endif
