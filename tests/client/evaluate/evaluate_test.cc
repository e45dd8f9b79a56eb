#include "client/evaluate/evaluate.h"

#include <ATen/ops/full.h>
#include <ATen/ops/zeros.h>

#include <cmath>

#include "tests/client/evaluate/tensor_samples.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
using test::TensorSamples;
constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

Checkpoint Open(const char* fixture) { return Checkpoint::Open(test::Fixture(fixture)).value(); }

TensorMap Tensors(const char* fixture) {
  return SafetensorsFile::Open(test::Fixture(fixture)).value().ReadAll().value();
}

TensorSamples Ids(int64_t tokens, int64_t id) {
  return TensorSamples(at::full({2, tokens}, id, at::kLong));
}

TEST(EvaluateTest, ScoresAPackedModelAsTransformersDoesInAnyMemory) {
  const TensorMap expected = Tensors("packing/scores.safetensors");
  const TensorSamples samples(expected.at("inputs"));
  const Checkpoint original = Open("packing/float");
  const Checkpoint packed = Open("packing/packed");
  ASSERT_OK_AND_ASSIGN(const Evaluation scores, Evaluate(packed, &original, samples));
  EXPECT_NEAR(*scores.model.perplexity / expected.at("perplexity").item<double>(), 1, 1e-5);
  EXPECT_NEAR(*scores.reference.perplexity / expected.at("float_perplexity").item<double>(), 1,
              1e-5);
  EXPECT_NEAR(*scores.kl / expected.at("kl").item<double>(), 1, 1e-4);
  EXPECT_FALSE(scores.model.top1);

  ASSERT_OK_AND_ASSIGN(const Evaluation chunked,
                       Evaluate(packed, nullptr, samples, {.activation_bytes = 1}));
  EXPECT_EQ(chunked.model.perplexity, scores.model.perplexity);
  EXPECT_FALSE(chunked.kl);
}

TEST(EvaluateTest, CountsLabelsAmongTheFirstAndTheFirstFive) {
  const TensorMap expected = Tensors("vits/deit/expected.tensors");
  const at::Tensor ranking = expected.at("logits").argsort(1, /*descending=*/true);
  const std::vector<int64_t> labels = {ranking[0][0].item<int64_t>(), ranking[1][4].item<int64_t>(),
                                       ranking[2][5].item<int64_t>()};
  const Checkpoint model = Open("vits/deit");
  ASSERT_OK_AND_ASSIGN(const Evaluation scores,
                       Evaluate(model, nullptr, TensorSamples(expected.at("inputs"), labels)));
  EXPECT_DOUBLE_EQ(*scores.model.top1, 100.0 / 3);
  EXPECT_DOUBLE_EQ(*scores.model.top5, 200.0 / 3);

  ASSERT_OK_AND_ASSIGN(const Evaluation unlabelled,
                       Evaluate(model, &model, TensorSamples(expected.at("inputs"))));
  EXPECT_FALSE(unlabelled.model.top1);
  EXPECT_EQ(unlabelled.kl, 0);
}

TEST(EvaluateTest, NamesSamplesAndReferencesThatDoNotFit) {
  const Checkpoint text = Open("decoders/llama");
  const Checkpoint vision = Open("vits/deit");
  const at::Tensor image = at::zeros({1, 3, 32, 32});
  EXPECT_THAT(Evaluate(text, nullptr, TensorSamples(image)), FailsWith(kInvalid, "given images"));
  EXPECT_THAT(Evaluate(vision, nullptr, Ids(8, 0)), FailsWith(kInvalid, "given text"));
  EXPECT_THAT(Evaluate(text, nullptr, Ids(513, 0)), FailsWith(kInvalid, "limit of 512"));
  EXPECT_THAT(Evaluate(text, nullptr, Ids(1, 0)), FailsWith(kInvalid, "at least 2 tokens"));
  EXPECT_THAT(Evaluate(text, nullptr, Ids(8, 320)), FailsWith(kInvalid, "token id 320"));
  EXPECT_THAT(Evaluate(text, &vision, Ids(8, 0)), FailsWith(kInvalid, "has 32 outputs"));
  EXPECT_THAT(Evaluate(vision, nullptr, TensorSamples(image, {32})),
              FailsWith(kInvalid, "label 32"));
  EXPECT_THAT(Evaluate(vision, nullptr, TensorSamples(image.slice(3, 8))),
              FailsWith(kInvalid, "32 x 24"));
}

TEST(EvaluateTest, RefusesToScoreAModelThatGivesNan) {
  const Checkpoint broken =
      Open("decoders/llama").WithValues({{"model.norm.weight", at::full({64}, NAN)}});
  EXPECT_THAT(Evaluate(broken, nullptr, Ids(8, 1)), FailsWith(absl::StatusCode::kDataLoss, "NaN"));
}

TEST(EvaluateTest, ReportsProgressAndStopsOnRequest) {
  const Checkpoint model = Open("decoders/llama");
  std::vector<double> shares;
  EvaluateOptions options;
  options.progress = [&](int64_t done, int64_t total) { shares.push_back(1.0 * done / total); };
  ASSERT_OK(Evaluate(model, nullptr, Ids(8, 1), options));
  EXPECT_THAT(shares, testing::ElementsAre(0.25, 0.5, 0.75, 1));

  std::stop_source source;
  options.stop_token = source.get_token();
  options.progress = [&](int64_t, int64_t) { EXPECT_TRUE(source.request_stop()); };
  EXPECT_THAT(Evaluate(model, nullptr, Ids(8, 1), options),
              FailsWith(absl::StatusCode::kCancelled, "stopped"));
}

}  // namespace
}  // namespace beacon
