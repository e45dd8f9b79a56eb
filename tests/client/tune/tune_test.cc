#include "client/tune/tune.h"

#include <ATen/Context.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/full.h>
#include <ATen/ops/randint.h>
#include <ATen/ops/randn.h>

#include "client/checkpoint/codes.h"
#include "client/checkpoint/packing.h"
#include "client/evaluate/evaluate.h"
#include "tests/client/evaluate/tensor_samples.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
using test::TensorSamples;

// Two bits, with scales so small that training has something to find.
QuantizedWeight RoundCoarsely(const at::Tensor& weight, int64_t groups) {
  const at::Tensor grouped = weight.unflatten(1, {groups, -1});
  const at::Tensor scales = grouped.abs().mean(2);
  const at::Tensor codes = (grouped / scales.unsqueeze(2)).round().add(2).clamp(0, 3);
  return {codes.flatten(1).to(at::kByte), scales * 0.7, at::full(scales.sizes(), 2, at::kInt)};
}

// A fixture, and a copy with every linear layer packed.
class Subject {
 public:
  Subject(const char* fixture, int64_t groups)
      : original(Checkpoint::Open(test::Fixture(fixture)).value()),
        model(DescribeModel(original).value()),
        quantized(Pack(groups)) {
    at::manual_seed(0);
    inputs = model.modality == Modality::kText ? at::randint(model.classes, {48, 32}, at::kLong)
                                               : at::randn({48, 3, 32, 32});
  }

  // In a folder of its own, unless the options name one.
  absl::StatusOr<TuneResult> Run(TuneOptions options) const {
    if (options.folder.empty()) options.folder = dir_ / absl::StrCat("tuning-", runs_++);
    return Tune(model, original, quantized, TensorSamples(inputs), options);
  }

 private:
  Checkpoint Pack(int64_t groups) const {
    TensorMap tensors;
    for (const auto& [name, info] : original.tensors()) tensors[name] = original.Read(name).value();
    for (const Block& block : model.blocks) {
      const Weights weights = LoadWeights(original, block).value();
      for (const Step& step : block.steps) {
        for (const Linear& layer : step.layers) {
          const QuantizedWeight weight = RoundCoarsely(weights.at(layer.WeightName()), groups);
          const auto type = original.tensors().at(layer.WeightName()).dtype;
          tensors.merge(PackWeight(layer.name, weight, 2, type).value());
          tensors.erase(layer.name + ".weight");
        }
      }
    }
    Json config = original.config();
    config["quantization_config"] = Json::parse(R"({"quant_method": "compressed-tensors",
        "config_groups": {"all": {"targets": ["Linear"], "weights": {"num_bits": 2}}}})");
    EXPECT_OK(WriteSafetensors(dir_ / "packed", tensors));
    return Checkpoint::FromFiles(config, {dir_ / "packed"}).value();
  }

  test::ScratchDir dir_;
  mutable int runs_ = 0;

 public:
  Checkpoint original;
  Model model;
  Checkpoint quantized;
  at::Tensor inputs;
};

class FamilyTest : public testing::TestWithParam<std::pair<const char*, int64_t>> {
 protected:
  Subject subject_{GetParam().first, GetParam().second};
};

TEST_P(FamilyTest, LowersTheHeldOutKlOfTheValuesAsStored) {
  ASSERT_OK_AND_ASSIGN(const TuneResult result,
                       subject_.Run({.epochs = 3, .scales_and_biases = true}));
  EXPECT_LT(result.kl_after, 0.99 * result.kl_before);
  EXPECT_EQ(result.trained_samples, 45);
  int scales = 0;
  for (const auto& [name, tensor] : result.tensors) {
    ASSERT_OK_AND_ASSIGN(const at::Tensor before, subject_.quantized.Read(name));
    EXPECT_EQ(tensor.scalar_type(), before.scalar_type()) << name;
    EXPECT_EQ(tensor.sizes(), before.sizes()) << name;
    if (!name.ends_with(kScaleSuffix)) continue;
    ++scales;
    EXPECT_FALSE(tensor.equal(before)) << name;
    EXPECT_GT(tensor.min().item<float>(), 0) << name;
  }
  EXPECT_GE(scales, 10);

  const TensorSamples held_out(subject_.inputs.slice(0, 15, 48, 16));
  ASSERT_OK_AND_ASSIGN(
      const Evaluation scores,
      Evaluate(subject_.quantized.WithValues(result.tensors), &subject_.original, held_out));
  EXPECT_NEAR(*scores.kl, result.kl_after, 1e-6);
}

TEST_P(FamilyTest, RecomputingGivesTheSameBytesAsKeeping) {
  ASSERT_OK_AND_ASSIGN(const TuneResult kept, subject_.Run({.scales_and_biases = true}));
  ASSERT_OK_AND_ASSIGN(const TuneResult recomputed,
                       subject_.Run({.scales_and_biases = true, .memory_budget_bytes = 0}));
  ASSERT_FALSE(kept.tensors.empty());
  for (const auto& [name, tensor] : kept.tensors) {
    EXPECT_TRUE(tensor.equal(recomputed.tensors.at(name))) << name;
  }
}

// Adam's first step moves each value against the sign of its gradient. Here that gradient comes
// from one graph of the whole model, with the weights decoded from their scales.
TEST_P(FamilyTest, TheFirstStepFollowsTheWholeModelsGradient) {
  const at::Tensor sample = subject_.inputs.slice(0, 0, 1);
  const test::ScratchDir dir;
  ASSERT_OK_AND_ASSIGN(const TuneResult result,
                       Tune(subject_.model, subject_.original, subject_.quantized,
                            TensorSamples(at::cat({sample, sample})),
                            {.scales_and_biases = true, .folder = dir / "tuning"}));
  ASSERT_OK_AND_ASSIGN(const Model student, DescribeModel(subject_.quantized));
  at::Tensor wanted = sample;
  for (const Block& block : subject_.model.blocks) {
    wanted = RunBlock(block, LoadWeights(subject_.original, block).value(), wanted);
  }
  TensorMap leaves;
  at::Tensor logits = sample;
  for (const Block& block : student.blocks) {
    ASSERT_OK_AND_ASSIGN(Weights weights, LoadWeights(subject_.quantized, block));
    for (const auto& [name, tensor] : weights) leaves[name] = tensor.requires_grad_();
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        ASSERT_OK_AND_ASSIGN(const QuantizedWeight weight,
                             subject_.quantized.ReadPacked(layer.name));
        leaves[layer.name + kScaleSuffix] = weight.scales.requires_grad_();
        weights[layer.WeightName()] = weight.Decode();
      }
    }
    logits = RunBlock(block, weights, logits);
  }
  (-wanted.softmax(2) * logits.log_softmax(2)).sum().backward();

  ASSERT_FALSE(result.tensors.empty());
  for (const auto& [name, tuned] : result.tensors) {
    // A key's bias shifts all of a query's scores alike, so its gradient is only rounding noise.
    if (name.ends_with("key.bias")) continue;
    const at::Tensor gradient = leaves.at(name).grad();
    const at::Tensor along = (tuned - leaves.at(name)).sign() * gradient;
    EXPECT_LT(along.clamp_min(0).sum().item<float>(), 0.05 * gradient.abs().sum().item<float>())
        << name;
  }
}

INSTANTIATE_TEST_SUITE_P(Models, FamilyTest,
                         testing::Values(std::pair("decoders/qwen3", 1),
                                         std::pair("decoders/gemma3", 2),
                                         std::pair("vits/deit_distilled", 1),
                                         std::pair("vits/transformers_vit", 2)));

// The same model in the journal's encoding, which is the one whose codes can move.
Checkpoint Journalled(const Subject& subject) {
  Checkpoint codes = subject.original;
  for (const Block& block : subject.model.blocks) {
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) {
        const TensorMap tensors =
            EncodeCodes(layer.name, subject.quantized.ReadPacked(layer.name).value(), {.levels = 4})
                .value();
        for (const auto& [name, tensor] : tensors) {
          codes.Define(name, tensor.scalar_type(), tensor.sizes().vec(),
                       [held = tensor] { return held.clone(); });
        }
        codes.Hide(layer.name + ".weight");
      }
    }
  }
  return codes;
}

class MovingCodesTest : public FamilyTest {
 protected:
  MovingCodesTest() { subject_.quantized = Journalled(subject_); }

  TuneOptions options_{.epochs = 2, .scales_and_biases = true, .moves_codes = true};
};

TEST_P(MovingCodesTest, BeatsFrozenCodesAndReportsTheKlOfWhatItReturns) {
  ASSERT_OK_AND_ASSIGN(const TuneResult moved, subject_.Run(options_));
  options_.moves_codes = false;
  ASSERT_OK_AND_ASSIGN(const TuneResult frozen, subject_.Run(options_));
  EXPECT_LT(moved.kl_after, 0.99 * frozen.kl_after);
  EXPECT_FALSE(frozen.moved);
  EXPECT_GT(moved.moved_share, 0.001);

  const Checkpoint tuned = moved.moved.value_or(subject_.quantized).WithValues(moved.tensors);
  ASSERT_OK_AND_ASSIGN(const Evaluation scores,
                       Evaluate(ExpandCodes(tuned, subject_.original), &subject_.original,
                                TensorSamples(subject_.inputs.slice(0, 15, 48, 16))));
  EXPECT_NEAR(*scores.kl, moved.kl_after, 1e-6);
}

TEST_P(MovingCodesTest, StoppedOftenAndSpilledItEndsTheSame) {
  ASSERT_OK_AND_ASSIGN(const TuneResult unbroken, subject_.Run(options_));
  const test::ScratchDir dir;
  options_.folder = dir / "tuning";
  options_.save_interval = absl::ZeroDuration();
  options_.memory_budget_bytes = 0;
  absl::StatusOr<TuneResult> result;
  bool spilled = false;
  for (int eighths = 1; eighths <= 8; ++eighths) {
    std::stop_source source;
    options_.stop_token = source.get_token();
    options_.progress = [&](int64_t done, int64_t total) {
      spilled = spilled || std::filesystem::exists(options_.folder / "targets/0.input");
      if (8 * done > eighths * total) source.request_stop();
    };
    result = subject_.Run(options_);
    EXPECT_EQ(result.ok(), eighths == 8);
  }
  ASSERT_OK(result);
  EXPECT_TRUE(spilled);
  EXPECT_GT(result->earlier_seconds, 0);
  EXPECT_EQ(result->moved_share, unbroken.moved_share);
  EXPECT_EQ(result->kl_after, unbroken.kl_after);
}

TEST_P(MovingCodesTest, WhatIsSavedIsNotTrainedAgain) {
  const test::ScratchDir dir;
  options_.folder = dir / "tuning";
  options_.save_interval = absl::ZeroDuration();
  ASSERT_OK_AND_ASSIGN(const TuneResult first, subject_.Run(options_));
  // Only the held-out samples stay, and training on these others would end elsewhere.
  for (const int64_t first_trained : {0, 16, 32})
    subject_.inputs.narrow(0, first_trained, 15).zero_();
  ASSERT_OK_AND_ASSIGN(const TuneResult second, subject_.Run(options_));
  EXPECT_EQ(second.kl_after, first.kl_after);

  test::Write(options_.folder / "tuning.json", R"({"format_version": 2})");
  EXPECT_THAT(subject_.Run(options_), FailsWith(absl::StatusCode::kDataLoss, "a later release"));
}

TEST_P(MovingCodesTest, CodesThatRaiseTheKlAreDroppedBeforeTheSecondStage) {
  const test::ScratchDir dir;
  options_.folder = dir / "tuning";
  ASSERT_OK(subject_.Run(options_));
  std::filesystem::remove(options_.folder / "training.safetensors");
  const std::filesystem::path file = options_.folder / "codes-1.safetensors";
  TensorMap spoiled = SafetensorsFile::Open(file).value().ReadAll().value();
  ASSERT_FALSE(spoiled.empty());
  for (auto& [name, codes] : spoiled) codes = at::full(codes.sizes(), 0, codes.options());
  ASSERT_OK(WriteSafetensors(file, spoiled));
  ASSERT_OK_AND_ASSIGN(const TuneResult result, subject_.Run(options_));

  ASSERT_OK_AND_ASSIGN(const TuneResult frozen,
                       subject_.Run({.epochs = options_.epochs, .scales_and_biases = true}));
  EXPECT_FALSE(result.moved);
  EXPECT_EQ(result.kl_after, frozen.kl_after);
}

INSTANTIATE_TEST_SUITE_P(Models, MovingCodesTest,
                         testing::Values(std::pair("decoders/qwen3", 1),
                                         std::pair("vits/deit_distilled", 2)));

TEST(TuneTest, TrainsOnlyNormsUnlessAskedAndCountsAllItsWork) {
  const Subject subject("vits/deit3", 1);
  int64_t left = -1;
  ASSERT_OK_AND_ASSIGN(const TuneResult result,
                       subject.Run({.epochs = 2, .progress = [&](int64_t done, int64_t total) {
                                      left = total - done;
                                    }}));
  EXPECT_EQ(left, 0);
  EXPECT_THAT(result.tensors, testing::SizeIs(10));
  EXPECT_THAT(result.tensors, testing::Each(testing::Key(testing::HasSubstr("norm"))));
}

TEST(TuneTest, ChangesNothingThatItCannotImprove) {
  Subject subject("decoders/llama", 1);
  subject.quantized = subject.original;
  ASSERT_OK_AND_ASSIGN(const TuneResult result, subject.Run({}));
  EXPECT_EQ(result.kl_before, 0);
  EXPECT_TRUE(result.tensors.empty());
}

TEST(TuneTest, StopsOnRequestAndNeedsASampleToHoldOut) {
  Subject subject("decoders/llama", 1);
  std::stop_source source;
  const auto stop_half_way = [&](int64_t done, int64_t total) {
    if (2 * done > total) source.request_stop();
  };
  EXPECT_THAT(subject.Run({.progress = stop_half_way, .stop_token = source.get_token()}),
              FailsWith(absl::StatusCode::kCancelled, "stopped"));
  subject.inputs = subject.inputs.slice(0, 0, 2);
  EXPECT_OK(subject.Run({}));
  subject.inputs = subject.inputs.slice(0, 0, 1);
  EXPECT_THAT(subject.Run({}), FailsWith(absl::StatusCode::kInvalidArgument, "at least 2 samples"));
}

}  // namespace
}  // namespace beacon
