#include <ATen/TensorOperators.h>

#include "client/checkpoint/checkpoint.h"
#include "client/models/model.h"
#include "tests/client/models/families.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

void ExpectLogits(const std::filesystem::path& folder, const std::filesystem::path& expected_file,
                  float tolerance) {
  ASSERT_OK_AND_ASSIGN(const auto file, SafetensorsFile::Open(expected_file));
  ASSERT_OK_AND_ASSIGN(const TensorMap expected, file.ReadAll());
  ASSERT_OK_AND_ASSIGN(const auto checkpoint, OpenModel(folder));
  ASSERT_OK_AND_ASSIGN(const Model model, DescribeModel(checkpoint));
  at::Tensor x = expected.at("inputs");
  for (const Block& block : model.blocks) {
    ASSERT_OK_AND_ASSIGN(const Weights weights, LoadWeights(checkpoint, block));
    const at::Tensor before = x.clone();
    const at::Tensor output = RunBlock(block, weights, x);
    EXPECT_TRUE(x.equal(before)) << block.name << " changed its input";
    x = output;
  }
  if (model.modality == Modality::kImage) x = x.squeeze(1);
  ASSERT_EQ(x.sizes(), expected.at("logits").sizes());
  const auto error = (x - expected.at("logits")).abs().max().item<float>();
  testing::Test::RecordProperty("largest_error", absl::StrCat(error));
  EXPECT_LT(error, tolerance);
}

class LogitsTest : public testing::TestWithParam<const char*> {};

TEST_P(LogitsTest, MatchTheLibraryThatMadeTheModel) {
  const std::filesystem::path folder = test::Fixture(GetParam());
  ExpectLogits(folder, folder / "expected.tensors", 1e-4);
}

INSTANTIATE_TEST_SUITE_P(Decoders, LogitsTest, testing::ValuesIn(test::kDecoders),
                         test::NameOfCase);
INSTANTIATE_TEST_SUITE_P(Classifiers, LogitsTest, testing::ValuesIn(test::kClassifiers),
                         test::NameOfCase);

TEST(RealModelTest, SmolLm2MatchesTransformers) {
  ExpectLogits(test::BuildDir() / "models/smollm2", test::Fixture("decoders/smollm2.tensors"),
               1e-3);
}

}  // namespace
}  // namespace beacon
