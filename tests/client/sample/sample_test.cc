#include "client/sample/sample.h"

#include <ATen/ops/zeros_like.h>
#include <gmock/gmock.h>

#include <numeric>
#include <set>

#include "client/data/encoder.h"
#include "client/sample/prompts.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

namespace fs = std::filesystem;
using testing::Contains;
using testing::HasSubstr;

class SampleTest : public testing::Test {
 protected:
  void Open(const std::string& name) {
    checkpoint_ = OpenModel(Fixture("decoders/" + name)).value();
    model_ = DescribeModel(*checkpoint_).value();
  }
  // In a folder of its own, unless the options name one.
  absl::StatusOr<SampledText> Sample(SampleOptions options) {
    const ScratchDir scratch;
    if (options.folder.empty()) options.folder = scratch.path();
    return SampleText(model_, *checkpoint_, options);
  }
  static at::Tensor All(const Samples& samples) { return samples.Range(0, samples.size()).value(); }

  std::optional<Checkpoint> checkpoint_;
  Model model_;
  ScratchDir dir_;
};

TEST_F(SampleTest, TokensFollowTheModelsOwnDistribution) {
  Open("llama");
  // A sharper head, so that following the model is far from following any other.
  const Block& head = model_.blocks.back();
  const std::string gain = head.norm_tensors.front();
  checkpoint_ = checkpoint_->WithValues({{gain, checkpoint_->Read(gain)->mul(4)}});
  ASSERT_OK_AND_ASSIGN(const SampledText text,
                       Sample({.count = 64, .tokens = 24, .budget_bytes = 1 << 30}));
  const at::Tensor ids = All(*text.windows);
  at::Tensor flow = ids;
  for (const Block& block : model_.blocks) {
    flow = RunBlock(block, LoadWeights(*checkpoint_, block).value(), flow);
  }
  // The mean surprise at tokens that are drawn from a distribution is its entropy.
  const at::Tensor log_p = flow.slice(1, 0, -1).log_softmax(2);
  const auto surprise = -log_p.gather(2, ids.slice(1, 1).unsqueeze(2)).mean().item<double>();
  const auto entropy = -log_p.exp().mul(log_p).sum(2).mean().item<double>();
  EXPECT_NEAR(surprise, entropy, 0.15);
  EXPECT_GT(-log_p.mean().item<double>(), entropy + 1);
}

TEST_F(SampleTest, TheSeedDecidesTheTextAndTheBudgetDoesNot) {
  for (const char* name : {"llama", "gemma3", "qwen3_moe", "qwen3_next"}) {
    Open(name);
    SampleOptions options = {.count = 3, .tokens = 12, .budget_bytes = 1 << 30};
    ASSERT_OK_AND_ASSIGN(const SampledText roomy, Sample(options));
    EXPECT_EQ(EstimateSampling(model_, options).reread_bytes, 0);
    for (const int64_t budget : {0, 200'000}) {
      options.budget_bytes = budget;
      EXPECT_GT(EstimateSampling(model_, options).reread_bytes, 0);
      EXPECT_EQ(Sample(options)->windows->fingerprint(), roomy.windows->fingerprint()) << name;
    }
    options.seed = 1;
    EXPECT_NE(Sample(options)->windows->fingerprint(), roomy.windows->fingerprint());
  }
}

TEST_F(SampleTest, LongWindowsAreMadeOfPassagesAndSomeAreHeldOut) {
  Open("llama");
  ASSERT_OK_AND_ASSIGN(const SampledText text,
                       Sample({.count = 2, .tokens = 301, .budget_bytes = 1 << 30}));
  const at::Tensor windows = All(*text.windows);
  const at::Tensor held_out = All(*text.held_out);
  EXPECT_THAT(windows.sizes(), testing::ElementsAre(2, 301));
  ASSERT_THAT(held_out.sizes(), testing::ElementsAre(2, 151));
  for (const int64_t start : {0, 151}) {
    const at::Tensor passages = windows.slice(1, start, start + 150).unsqueeze(1);
    EXPECT_FALSE(passages.eq(held_out.slice(1, 0, 150)).all(2).any().item<bool>());
  }
}

TEST_F(SampleTest, FinishedBatchesAreReadBackAndNotWrittenAgain) {
  Open("llama");
  std::stop_source stop;
  std::vector<double> fractions;
  SampleOptions options = {.count = 600, .tokens = 4, .budget_bytes = 1 << 30};
  ASSERT_OK_AND_ASSIGN(const SampledText unbroken, Sample(options));
  options.folder = dir_.path();
  options.stop = stop.get_token();
  options.progress = [&](double fraction) {
    fractions.push_back(fraction);
    if (fraction > 0.6) stop.request_stop();
  };
  EXPECT_TRUE(absl::IsCancelled(Sample(options).status()));
  fractions.clear();
  options.stop = {};
  ASSERT_OK_AND_ASSIGN(const SampledText resumed, Sample(options));
  EXPECT_EQ(resumed.windows->fingerprint(), unbroken.windows->fingerprint());
  EXPECT_GT(fractions.at(0), 0.5);
  EXPECT_EQ(fractions.back(), 1);

  Write(fs::directory_iterator(dir_.path())->path(), "damaged");
  EXPECT_THAT(Sample(options), FailsWith(absl::StatusCode::kFailedPrecondition, "--restart"));
}

TEST_F(SampleTest, LoopsAreDroppedOrNamed) {
  std::vector<int32_t> ids(100);
  std::iota(ids.begin(), ids.end(), 0);
  EXPECT_EQ(RepeatedShare(ids), 0);
  for (size_t i = 20; i < ids.size(); ++i) ids[i] = ids[i - 7];
  EXPECT_NEAR(RepeatedShare(ids), 0.79, 0.01);

  // With blocks that add nothing and a very sharp head, each token decides the next.
  Open("llama");
  TensorMap values;
  for (const Block& block : std::span(model_.blocks).subspan(1, model_.blocks.size() - 2)) {
    for (const auto& [name, shape] : block.tensors)
      values[name] = at::zeros_like(*checkpoint_->Read(name));
  }
  const std::string gain = model_.blocks.back().norm_tensors.front();
  values[gain] = checkpoint_->Read(gain)->mul(1e4);
  checkpoint_ = checkpoint_->WithValues(values);
  ASSERT_OK_AND_ASSIGN(const SampledText text,
                       Sample({.count = 4, .tokens = 200, .budget_bytes = 1 << 30}));
  EXPECT_THAT(text.windows->warnings(), Contains(HasSubstr("repeat themselves")));
}

TEST(PromptsTest, MixesTextChatsAndRandomTokensEachAfterOneBos) {
  const fs::path folder = Fixture("token_ids/chat_llama3");
  ASSERT_OK_AND_ASSIGN(const auto prompts, sample::Prompts::Load(folder, 2000, 0, {}));
  std::vector<int32_t> marks;
  ASSERT_OK(
      data::LoadTokenizer(folder)->EncodeBare("<|begin_of_text|><|im_start|><|im_end|>", marks));
  EXPECT_TRUE(prompts.IsStop(marks[2]));
  std::mt19937_64 random(1);
  std::set<sample::Ids> distinct;
  int chats = 0;
  for (int number = 0; number < 60; ++number) {
    const sample::Ids ids = prompts.Get(number, random);
    ASSERT_GE(ids.size(), 2);
    EXPECT_TRUE(ids[0] == marks[0] && ids[1] != marks[0]);
    chats += std::ranges::count(ids, marks[1]) > 0;
    distinct.insert(ids);
  }
  EXPECT_EQ(chats, 20);
  EXPECT_EQ(distinct.size(), 60);
}

}  // namespace
}  // namespace beacon::test
