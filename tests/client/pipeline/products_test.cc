#include "client/pipeline/products.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/randn.h>
#include <gtest/gtest.h>

#include <limits>
#include <random>

#include "client/pipeline/gram.h"
#include "common/runtime.h"
#include "tests/server/kernels/instruction_sets.h"

namespace beacon::test {
namespace {

class VectorsTest : public ::testing::Test {
 protected:
  // Vectors whose lengths differ by orders of size, stored as rows or as columns.
  at::Tensor Random(int64_t count, int64_t terms, bool as_columns = false) {
    const at::Tensor matrix =
        at::randn({count, terms}, seed_) * (3 * at::randn({count, 1}, seed_)).exp();
    return as_columns ? matrix.t().contiguous().t() : matrix;
  }

  // The largest, as a share of the two vectors' lengths.
  static double Error(const at::Tensor& got, const at::Tensor& a, const at::Tensor& b) {
    const at::Tensor lengths = a.norm(2, 1).outer(b.norm(2, 1));
    return ((got - a.to(at::kDouble).mm(b.to(at::kDouble).t())) / lengths)
        .abs()
        .max()
        .item<double>();
  }

  static at::Tensor Product(const at::Tensor& a, const at::Tensor& b, bool in_integers = true) {
    return Vectors(a, in_integers).Linear({b, in_integers}, {});
  }

  at::Generator seed_ = at::detail::createCPUGenerator(1);
};

TEST_F(VectorsTest, ProductsAreCloseAtAnySizeAndLayout) {
  std::mt19937 random(1);
  const auto size = [&](int64_t multiple) { return (100 + random() % 500) / multiple * multiple; };
  for (int round = 0; round < 24; ++round) {
    const int64_t terms = size(1);
    const at::Tensor a = Random(size(round % 3 == 0 ? 1 : 32), terms, (round & 1) != 0);
    const at::Tensor b = Random(size(round % 7 == 0 ? 1 : 32), terms, (round & 2) != 0);
    SCOPED_TRACE(testing::Message() << a.sizes() << a.strides() << b.sizes() << b.strides());
    ForEachInstructionSet([&] {
      const at::Tensor wider = a.new_zeros({a.size(0), b.size(0) + 1});
      const at::Tensor out = wider.narrow(1, 0, b.size(0));
      for (int twice = 0; twice < 2; ++twice) Vectors(a, true).AddProducts({b, true}, out);
      EXPECT_LT(Error(out / 2, a, b), 1e-4);
      EXPECT_FALSE(wider.select(1, -1).any().item<bool>());
    });
  }
}

TEST_F(VectorsTest, IntegersServeOnlyWhereTheyAreAskedForAndExist) {
  const at::Tensor a = Random(131, 300);
  const at::Tensor b = Random(160, 300, true);
  ForEachInstructionSet([&] {
    EXPECT_LT(Error(Product(a, b, false), a, b), 1e-6);
    EXPECT_EQ(Error(Product(a, b), a, b) > 1e-6, kernels::HasRoughProducts());
  });
}

TEST_F(VectorsTest, AGramMatrixIsSymmetricAndClose) {
  for (const int64_t width : {128, 224, 250, 608}) {
    const at::Tensor inputs = Random(width, 700, true);
    GramSum sum;
    for (const at::Tensor& batch : inputs.split(300, 1)) sum.Add(Vectors(batch, true));
    const at::Tensor gram = sum.Take();
    EXPECT_LT(Error(gram, inputs, inputs), 1e-4) << width;
    EXPECT_TRUE(gram.equal(gram.t())) << width;
  }
}

TEST_F(VectorsTest, ThreadsChangeNoBit) {
  if (!kernels::HasRoughProducts()) GTEST_SKIP() << "this processor lacks AVX2";
  const at::Tensor a = Random(333, 700);
  const at::Tensor b = Random(416, 700, true);
  const int threads = at::get_num_threads();
  SetTorchThreadsHere(1);
  const at::Tensor alone = Product(a, b);
  SetTorchThreadsHere(3);
  EXPECT_TRUE(Product(a, b).equal(alone));
  SetTorchThreadsHere(threads);
}

// Calibration finds such faults in its sums.
TEST_F(VectorsTest, ANanOrAnInfinitySpoilsItsOwnProductsAlone) {
  for (const bool as_columns : {false, true}) {
    const at::Tensor a = Random(128, 300, as_columns);
    a[0].zero_();
    a[1][7] = std::numeric_limits<float>::quiet_NaN();
    a[2][299] = std::numeric_limits<float>::infinity();
    const at::Tensor out = Product(a, Random(128, 300));
    EXPECT_FALSE(out[0].any().item<bool>());
    EXPECT_FALSE(out.slice(0, 1, 3).isfinite().any().item<bool>());
    EXPECT_TRUE(out.slice(0, 3).isfinite().all().item<bool>());
  }
}

TEST_F(VectorsTest, LayersGiveTheOutputsOfFloatOnes) {
  const Step step{{{"biased", 160, 192, true}, {"plain", 128, 192}, {"narrow", 5, 192, true}}};
  Weights weights;
  for (const Linear& layer : step.layers) {
    weights[layer.WeightName()] = at::randn({layer.channels, layer.inputs}, seed_);
    if (layer.has_bias) weights[layer.BiasName()] = at::randn({layer.channels}, seed_);
  }
  const at::Tensor input = at::randn({3, 67, 200}, seed_).narrow(2, 8, 192);
  const std::vector<at::Tensor> wanted = ApplyLayers(step, weights, input);
  const std::vector<at::Tensor> got = LayersFor(true)(step, weights, input);
  ASSERT_EQ(got.size(), wanted.size());
  for (size_t i = 0; i < got.size(); ++i) {
    ASSERT_EQ(got[i].sizes(), wanted[i].sizes());
    EXPECT_LT(((got[i] - wanted[i]).norm() / wanted[i].norm()).item<double>(), 3e-4);
  }
}

}  // namespace
}  // namespace beacon::test
