#include "client/pipeline/rotation.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/eye.h>
#include <gmock/gmock.h>

#include <set>

#include "client/pipeline/basis.h"
#include "tests/client/models/families.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using testing::HasSubstr;

TEST(MixingMatrixTest, IsOrthogonalAndSpreadsEveryFeature) {
  for (const int64_t size : {1, 7, 64, 96, 576}) {
    const at::Tensor matrix = MixingMatrix(size);
    EXPECT_TRUE(matrix.mm(matrix.t()).allclose(at::eye(size), 0, 1e-5)) << size;
    EXPECT_LE(matrix.square().max().item<double>(), 1.0001 / (size & -size)) << size;
    EXPECT_TRUE(matrix.equal(MixingMatrix(size)));
  }
}

TEST(MixingMatrixTest, CanKeepTheMeanAndStillSpreadsEveryFeature) {
  for (const int64_t size : {1, 2, 7, 64, 192, 768}) {
    const at::Tensor matrix = MixingMatrix(size, /*keeps_mean=*/true);
    EXPECT_TRUE(matrix.mm(matrix.t()).allclose(at::eye(size), 0, 1e-5)) << size;
    EXPECT_LT((matrix.sum(0) - 1).abs().max().item<double>(), 1e-5) << size;
    EXPECT_LT(matrix.square().max().item<double>(), 16.0 / (size & -size)) << size;
  }
}

class RotationTest : public testing::TestWithParam<const char*> {};

TEST_P(RotationTest, ChangesTheWeightsAndKeepsTransformersLogits) {
  const std::filesystem::path folder = test::Fixture(GetParam());
  ASSERT_OK_AND_ASSIGN(const Checkpoint source, OpenModel(folder));
  ASSERT_OK_AND_ASSIGN(const Model model, DescribeModel(source));
  const absl::StatusOr<Rotated> rotated = Rotate(source, model, /*keeps_tower=*/true);
  // Their value heads are gated or normed, and their stream is fixed too.
  const std::string name = folder.filename();
  if (name.starts_with("gemma4") || (name.starts_with("qwen35") && name.ends_with("wrapper"))) {
    EXPECT_THAT(std::string(rotated.status().message()), HasSubstr("--rotate can turn neither"));
    return;
  }
  ASSERT_TRUE(rotated.ok()) << rotated.status();

  ASSERT_OK_AND_ASSIGN(const auto file, SafetensorsFile::Open(folder / "expected.tensors"));
  ASSERT_OK_AND_ASSIGN(const TensorMap expected, file.ReadAll());
  ASSERT_OK_AND_ASSIGN(const Model turned, DescribeModel(rotated->source));
  at::Tensor x = expected.at("inputs");
  std::set<c10::ScalarType> changed;
  for (const Block& block : turned.blocks) {
    ASSERT_OK_AND_ASSIGN(const Weights weights, LoadWeights(rotated->source, block));
    x = RunBlock(block, weights, x);
    for (const auto& [tensor, value] : weights) {
      if (!source.Has(tensor) || source.Read(tensor)->to(at::kFloat).equal(value)) continue;
      changed.insert(source.tensors().at(tensor).dtype);
    }
  }
  ASSERT_FALSE(changed.empty());
  // A rotated tensor is rounded to the type that its source had.
  const at::Tensor& wanted = expected.at("logits");
  if (model.modality == Modality::kImage) x = x.squeeze(1);
  ASSERT_EQ(x.sizes(), wanted.sizes());
  EXPECT_LT(((x - wanted).norm() / wanted.norm()).item<float>(),
            changed == std::set{at::kFloat} ? 1e-4 : 0.05);
}

INSTANTIATE_TEST_SUITE_P(Decoders, RotationTest, testing::ValuesIn(test::kDecoders),
                         test::NameOfCase);
INSTANTIATE_TEST_SUITE_P(Classifiers, RotationTest, testing::ValuesIn(test::kClassifiers),
                         test::NameOfCase);

}  // namespace
}  // namespace beacon
