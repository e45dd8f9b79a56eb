#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <random>
#include <vector>

#include "server/kernels/coordinate.h"
#include "server/kernels/factor.h"
#include "server/kernels/simd.h"
#include "tests/server/kernels/instruction_sets.h"

namespace beacon::kernels {
namespace {

// Normal numbers, in rows wider than the view so that a stray write shows.
struct Floats {
  Floats(int64_t rows, int64_t columns, std::mt19937& random)
      : values(rows * PaddedStride(columns)), rows(rows), columns(columns) {
    std::normal_distribution<float> normal;
    for (float& value : values) value = normal(random);
  }
  Matrix view() { return {values.data(), rows, columns, PaddedStride(columns)}; }

  std::vector<float> values;
  int64_t rows;
  int64_t columns;
};

void ExpectProduct(decltype(&AddProduct) add, int64_t rows, int64_t depth, int64_t width,
                   double tolerance) {
  SCOPED_TRACE(testing::Message() << rows << " x " << depth << " x " << width);
  std::mt19937 random(rows);
  Floats left(rows, depth, random);
  Floats right(depth, width, random);
  Floats before(rows, width, random);
  const Matrix a = left.view();
  const Matrix b = right.view();
  // Parallel operands make the largest sum that integers must hold; a zero row has no length.
  for (int64_t k = 0; k < depth; ++k) {
    a[rows - 1][k] = 0;
    a[0][k] = b[k][0];
  }
  Floats expected = before;
  for (int64_t i = 0; i < rows; ++i) {
    float* out = expected.view()[i];
    for (int64_t k = 0; k < depth; ++k) {
      const float* row = b[k];
      const float factor = a[i][k];
      for (int64_t j = 0; j < width; ++j) out[j] -= factor * row[j];
    }
  }
  test::ForEachInstructionSet([&] {
    Floats got = before;
    add(a, b, -1, got.view());
    const double allowed = tolerance * std::sqrt(depth);
    EXPECT_TRUE(std::equal(got.values.begin(), got.values.end(), expected.values.begin(),
                           [&](float x, float y) { return std::abs(x - y) <= allowed; }));
  });
}

TEST(ProductTest, MatchesPlainLoopsAtAwkwardSizes) {
  for (int64_t rows = 1; rows <= 13; ++rows) ExpectProduct(AddProduct, rows, rows * 3, 32, 1e-5);
  ExpectProduct(AddProduct, 29, 515, 160, 5e-5);
  ExpectProduct(AddProduct, 5, 0, 32, 0);
}

TEST(ProductTest, RoughOneIsAsCloseAsItSays) {
  ExpectProduct(AddRoughProduct, 101, 263, 32, 1.2e-3);
  ExpectProduct(AddRoughProduct, 96, 105, 544, 1.2e-3);
}

TEST(FactorTest, FactorsMultiplyBackWhateverTheOrderOfTasks) {
  constexpr int64_t kSize = 421;
  std::mt19937 random(1);
  Floats gram(kSize, kSize, random);
  const Matrix g = gram.view();
  for (int64_t t = 0; t < kSize; ++t) g[t][t] = 100;
  std::fill_n(g[kSize - 1], kSize, 0.0F);
  const ForEach forwards = [](int64_t count, const std::function<void(int64_t)>& task) {
    for (int64_t i = 0; i < count; ++i) task(i);
  };
  const ForEach backwards = [](int64_t count, const std::function<void(int64_t)>& task) {
    while (count > 0) task(--count);
  };
  test::ForEachInstructionSet([&] {
    Floats factored = gram;
    Floats again = gram;
    const Matrix f = factored.view();
    ASSERT_TRUE(Factor(f, 1e-5, forwards, {}));
    ASSERT_TRUE(Factor(again.view(), 1e-5, backwards, {}));
    EXPECT_TRUE(factored.values == again.values);
    for (int64_t t = 0; t < kSize; t += 7) {
      for (int64_t j = 0; j <= t; ++j) {
        double sum = f[t][j];
        for (int64_t k = t + 1; k < kSize; ++k) sum += f[t][k] * f[k][j];
        ASSERT_NEAR(sum, g[t][j], 1e-3) << t << ", " << j;
      }
    }
  });
  g[3][3] = 1;
  EXPECT_FALSE(Factor(g, 1e-5, forwards, {}));
}

// In three dimensions, from any start: also where the cosine is negative or the codes are zero.
TEST(CoordinateTest, BestMoveIsAsGoodAsAnyOnTheGrid) {
  std::mt19937 random(2);
  std::normal_distribution<double> normal;
  for (int round = 0; round < 20000; ++round) {
    Coordinate start{};
    const double size = round % 10;
    for (int axis = 0; axis < 3; ++axis) {
      const double target = normal(random);
      const double output = normal(random) * size;
      const double column = normal(random);
      start = {start.a + target * output, start.d + output * output, start.b + target * column,
               start.e + output * column, start.g + column * column};
    }
    const auto cosine = [&](double move) {
      Coordinate moved = start;
      moved.Move(move);
      return moved.d > 0 ? moved.a / std::sqrt(moved.d) : 0;
    };
    const int down = -static_cast<int>(random() % 16);
    const double best = start.BestMove(down, down + 15);
    ASSERT_TRUE(best >= down && best <= down + 15);
    ASSERT_GE(cosine(best), cosine(0));
    for (int move = down; move <= down + 15; ++move) {
      ASSERT_GE(cosine(best), cosine(move) - 1e-3) << round;
    }
  }
}

TEST(CoordinateTest, ATieKeepsTheCode) {
  // The output lies along this input's column, so every positive multiple is as good.
  EXPECT_EQ((Coordinate{.a = 0.9, .d = 6.3, .b = 0.3, .e = 2.1, .g = 0.7}.BestMove(-3, 4)), 0);
}

}  // namespace
}  // namespace beacon::kernels
