#include <ATen/Context.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/randn.h>
#include <ATen/ops/randn_like.h>

#include "client/checkpoint/checkpoint.h"
#include "client/models/decoder.h"
#include "client/models/generate.h"
#include "client/models/mixture.h"
#include "tests/client/models/families.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

float RelativeError(const at::Tensor& value, const at::Tensor& expected) {
  return ((value.to(at::kFloat) - expected).norm() / expected.norm()).item<float>();
}

// What every family's blocks promise, beyond their logits.
class BlocksTest : public testing::TestWithParam<const char*> {
 protected:
  void SetUp() override {
    at::manual_seed(1);
    ASSERT_OK_AND_ASSIGN(checkpoint_, OpenModel(test::Fixture(GetParam())));
    ASSERT_OK_AND_ASSIGN(model_, DescribeModel(*checkpoint_));
    ASSERT_OK_AND_ASSIGN(const auto file,
                         SafetensorsFile::Open(test::Fixture(GetParam()) / "expected.tensors"));
    ASSERT_OK_AND_ASSIGN(flow_.emplace_back(), file.Read("inputs"));
    for (const Block& block : model_.blocks) {
      ASSERT_OK_AND_ASSIGN(weights_.emplace_back(), LoadWeights(*checkpoint_, block));
      flow_.push_back(RunBlock(block, weights_.back(), flow_.back()));
    }
  }

  std::optional<Checkpoint> checkpoint_;
  Model model_;
  std::vector<Weights> weights_;
  std::vector<at::Tensor> flow_;  // Each block's input, and then the logits.
};

TEST_P(BlocksTest, ContinueAsThePlainPassRuns) {
  const StateOptions options{.batch = flow_[0].size(0), .capacity = flow_[0].size(1)};
  // Pieces that end before, across and far past a window of 8.
  const std::vector<int64_t> sizes = {3, 1, 2, 5, 1, 1, 11, 1, 2, options.capacity - 27};
  for (size_t b = 0; b < model_.blocks.size(); ++b) {
    const Block& block = model_.blocks[b];
    BlockState state = NewState(block, options);
    const std::vector<at::Tensor> allocated = state.tensors;
    std::vector<at::Tensor> pieces = flow_[b].split_with_sizes(sizes, 1);
    for (at::Tensor& piece : pieces) piece = ContinueBlock(block, weights_[b], piece, state);
    EXPECT_LT(RelativeError(at::cat(pieces, 1), flow_[b + 1]), 1e-5) << block.name;
    int64_t bytes = 0;
    for (size_t i = 0; i < allocated.size(); ++i) {
      EXPECT_TRUE(state.tensors[i].is_same(allocated[i]));
      bytes += allocated[i].nbytes();
    }
    EXPECT_EQ(bytes, StateBytes(block, options));
    if (bytes == 0) continue;
    EXPECT_ANY_THROW(ContinueBlock(block, weights_[b], flow_[b], state));
  }
}

TEST_P(BlocksTest, RunInBfloat16) {
  const StateOptions options{flow_[0].size(0), flow_[0].size(1), at::kBFloat16};
  for (size_t b = 0; b < model_.blocks.size(); ++b) {
    const Block& block = model_.blocks[b];
    ASSERT_OK_AND_ASSIGN(const Weights weights,
                         LoadBlock(*checkpoint_, block, {.dtype = at::kBFloat16}));
    const at::Tensor input = b == 0 ? flow_[b] : flow_[b].to(at::kBFloat16);
    BlockState state = NewState(block, options);
    for (const at::Tensor& output :
         {RunBlock(block, weights, input), ContinueBlock(block, weights, input, state)}) {
      EXPECT_EQ(output.scalar_type(), at::kBFloat16);
      // Rounding may send a few tokens to other experts.
      EXPECT_LT(RelativeError(output, flow_[b + 1]), block.mixture ? 0.2 : 0.05) << block.name;
    }
  }
}

TEST_P(BlocksTest, HaveTheGradientsThatFiniteDifferencesGive) {
  for (size_t b = 1; b + 1 < model_.blocks.size(); ++b) {
    const Block& block = model_.blocks[b];
    for (auto& [name, tensor] : weights_[b]) tensor.requires_grad_();
    // A step may send a token to another expert, so the next sample gets a try.
    float error = 1;
    for (int64_t sample = 0; sample < flow_[b].size(0) && error >= 0.01; ++sample) {
      const at::Tensor input = flow_[b].narrow(0, sample, 1).clone().requires_grad_();
      const at::Tensor probe = at::randn_like(input);
      (RunBlock(block, weights_[b], input) * probe).sum().backward();
      const at::Tensor step = input.grad() * (1e-4 * input.norm() / input.grad().norm());
      const at::Tensor change =
          RunBlock(block, weights_[b], input + step) - RunBlock(block, weights_[b], input - step);
      error = RelativeError((change * probe).sum(), 2 * (input.grad() * step).sum());
    }
    EXPECT_LT(error, 0.01) << block.name;
    for (const std::string& name : block.norm_tensors) {
      EXPECT_GT(weights_[b].at(name).grad().norm().item<float>(), 0) << name;
    }
  }
}

TEST_P(BlocksTest, GiveTheSameWithOneExpertInMemory) {
  for (size_t b = 0; b < model_.blocks.size(); ++b) {
    std::vector<at::Tensor> batches = flow_[b].split(2);
    ASSERT_OK(RunBlockOnBatches(*checkpoint_, model_.blocks[b], {}, batches,
                                [](const at::Tensor&) { return absl::OkStatus(); }));
    EXPECT_LT(RelativeError(at::cat(batches), flow_[b + 1]), 1e-5);
  }
}

TEST_P(BlocksTest, AddToTheStreamWhereTheySaySo) {
  for (size_t b = 1; b + 1 < model_.blocks.size(); ++b) {
    const Block& block = model_.blocks[b];
    Activations flow = block.start(weights_[b], flow_[b]);
    for (size_t s = 0; s < CommonSteps(block); ++s) {
      const Step& step = block.steps[s];
      const Outputs outputs = ApplyLayers(step, weights_[b], flow.input);
      const at::Tensor before = flow.residual;
      flow = step.finish(weights_[b], before, outputs);
      if (step.residual_factor == 0) continue;
      EXPECT_LT(RelativeError(before + step.residual_factor * outputs[0], flow.residual), 1e-6);
    }
  }
}

TEST_P(BlocksTest, CommuteWithARotationExactlyWhereTheySaySo) {
  const at::Tensor rotation = std::get<0>(at::linalg_qr(at::randn({model_.width, model_.width})));
  for (size_t b = 1; b + 1 < model_.blocks.size(); ++b) {
    const StreamUse use = UseOfStream(model_.decoder->blocks[b - 1]);
    Weights weights = weights_[b];
    for (const auto& [norm, layers] : use.readings) {
      if (norm.name.empty()) continue;
      at::Tensor& stored = weights.at(norm.name + ".weight");
      const int offset = norm.kind == Norm::Kind::kRmsPlusOne ? 1 : 0;
      for (const Linear& layer : layers) {
        at::Tensor& weight = weights.at(layer.WeightName());
        weight = (weight * (stored + offset)).mm(rotation);
      }
      stored = at::ones_like(stored) - offset;
    }
    for (const Linear& layer : use.writers) {
      for (const std::string& name : {layer.WeightName(), layer.BiasName()}) {
        if (weights.contains(name)) weights[name] = rotation.t().matmul(weights[name]);
      }
    }
    const float error =
        RelativeError(RunBlock(model_.blocks[b], weights, flow_[b].matmul(rotation)),
                      flow_[b + 1].matmul(rotation));
    EXPECT_EQ(error < 1e-4, use.is_rotatable) << error;
  }
}

INSTANTIATE_TEST_SUITE_P(Decoders, BlocksTest, testing::ValuesIn(test::kDecoders),
                         test::NameOfCase);

}  // namespace
}  // namespace beacon
