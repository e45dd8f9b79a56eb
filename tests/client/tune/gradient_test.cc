#include <ATen/Context.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/randn.h>
#include <ATen/ops/zeros.h>
#include <gtest/gtest.h>

#include "client/tune/adam.h"
#include "client/tune/movable_codes.h"
#include "client/tune/schedule.h"
#include "client/tune/targets.h"

namespace beacon {
namespace {

TEST(TargetsTest, GradientIsAutogradsForTheKlWithTheRestAsOneClass) {
  at::manual_seed(0);
  constexpr int64_t kClasses = 12;
  for (int64_t kept = 1; kept <= kClasses; ++kept) {
    const at::Tensor teacher = (2 * at::randn({6, kClasses})).log_softmax(1);
    const Targets targets = Targets::Concatenate(
        {Targets::Of(teacher.slice(0, 0, 2), kept), Targets::Of(teacher.slice(0, 4), kept)});

    const at::Tensor logits = at::randn({2, kClasses}).requires_grad_();
    const auto [p, order] = teacher.slice(0, 4).exp().sort(1, /*descending=*/true);
    const at::Tensor q = logits.softmax(1).gather(1, order);
    at::Tensor loss = -(p * q.log()).slice(1, 0, kept).sum();
    if (kept < kClasses)
      loss = loss - (p.slice(1, kept).sum(1) * q.slice(1, kept).sum(1).log()).sum();
    loss.backward();

    const at::Tensor gradient = targets.Gradient(2, logits.detach());
    EXPECT_TRUE(gradient.allclose(logits.grad(), 1e-4, 1e-6)) << kept;
  }
}

TEST(ScheduleTest, HoldsOutOnlyFreshSamplesAndTrainsOnEachOtherOnceAnEpoch) {
  const TuneSchedule schedule(40, 30, 16, Modality::kImage, 2);
  EXPECT_EQ(schedule.held_out, (std::vector<int64_t>{4, 9}));
  std::vector<int> uses(40);
  for (const std::vector<int64_t>& batch : schedule.batches) {
    for (const int64_t sample : batch) ++uses[sample];
  }
  for (int sample = 0; sample < 40; ++sample)
    EXPECT_EQ(uses[sample], sample == 4 || sample == 9 ? 0 : 2);
}

TEST(AdamTest, ASteadyGradientMovesAParameterByTheDecayingRate) {
  const at::Tensor parameter = at::zeros({1}).requires_grad_();
  Adam adam(3);
  adam.Add(parameter, 0.1);
  for (const double expected : {-0.1, -0.175, -0.2}) {
    (parameter * 40).sum().backward();
    adam.Step();
    EXPECT_NEAR(parameter.item<double>(), expected, 1e-6);
  }
}

// Each weight is drawn toward the value of another code, which for a negative scale lies the other
// way.
TEST(MovableCodesTest, CodesWalkToTheirTargetsInEveryGrid) {
  at::manual_seed(0);
  for (const GridTraits& grid : AllGrids()) {
    const SolverOptions options = WithGrid({.levels = 8, .group_size = 32}, grid.grid);
    QuantizedWeight start = QuantizedWeight::Empty(4, 256, options);
    start.codes.random_(options.levels);
    start.scales.uniform_(0.5, 1).mul_(at::randn(start.scales.sizes()).sign());
    start.zero_points.fill_(grid.zero_point);
    if (grid.has_offsets) start.offsets.normal_();
    QuantizedWeight wanted = start;
    wanted.codes = (start.codes.to(at::kInt) + at::randn({4, 256}).round())
                       .clamp(0, options.levels - 1)
                       .to(at::kByte);

    MovableCodes movable(start, options.levels, c10::kCPU);
    EXPECT_TRUE(movable.weight().equal(start.Decode())) << grid.name;
    for (int step = 0; step < 60; ++step) {
      (movable.weight() - wanted.Decode()).abs().sum().backward();
      movable.Step(0.1);
    }
    EXPECT_TRUE(movable.codes().equal(wanted.codes)) << grid.name;
  }
}

}  // namespace
}  // namespace beacon
