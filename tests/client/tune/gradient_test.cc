#include <ATen/Context.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/randn.h>
#include <ATen/ops/zeros.h>
#include <gtest/gtest.h>

#include "client/tune/adam.h"
#include "client/tune/targets.h"

namespace beacon {
namespace {

TEST(TargetsTest, GradientIsAutogradsForTheKlWithTheRestAsOneClass) {
  at::manual_seed(0);
  constexpr int64_t kClasses = 12;
  for (int64_t kept = 1; kept <= kClasses; ++kept) {
    const at::Tensor teacher = (2 * at::randn({6, kClasses})).log_softmax(1);
    Targets targets(6, kept);
    targets.Store(0, teacher);

    const at::Tensor logits = at::randn({2, kClasses}).requires_grad_();
    const auto [p, order] = teacher.slice(0, 4).exp().sort(1, /*descending=*/true);
    const at::Tensor q = logits.softmax(1).gather(1, order);
    at::Tensor loss = -(p * q.log()).slice(1, 0, kept).sum();
    if (kept < kClasses)
      loss = loss - (p.slice(1, kept).sum(1) * q.slice(1, kept).sum(1).log()).sum();
    loss.backward();

    const int64_t samples[] = {0, 2};
    const at::Tensor gradient = targets.Select(samples, 2).Gradient(2, logits.detach());
    EXPECT_TRUE(gradient.allclose(logits.grad(), 1e-4, 1e-6)) << kept;
  }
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

}  // namespace
}  // namespace beacon
