#include "client/pipeline/plan.h"

#include <gmock/gmock.h>

#include <map>

#include "client/pipeline/pattern.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

using ::testing::ElementsAre;

absl::StatusOr<Plan> PlanOf(const Recipe& recipe) {
  return MakePlan(Fixture("decoders/llama"), recipe);
}

auto Refused(const char* text) { return FailsWith(absl::StatusCode::kInvalidArgument, text); }

TEST(Pattern, MatchesWholePartsOfAName) {
  const std::string name = "model.layers.10.mlp.down_proj";
  for (const char* pattern : {"down_proj", "mlp", "layers.10", "layers.1?.mlp", "*.down_*", "*",
                              "model.layers.10.mlp.down_proj", "re:.*down_proj$", "re:model"}) {
    EXPECT_TRUE((*CompilePattern(pattern))(name)) << pattern;
  }
  for (const char* pattern : {"down", "layers.1", "proj", "", "re:down_proj"}) {
    EXPECT_FALSE((*CompilePattern(pattern))(name)) << pattern;
  }
  EXPECT_THAT(CompilePattern("re:("), Refused("not a regular expression"));
}

TEST(Plan, ByDefaultQuantizesTheBlocksAndFitsTheModelsContext) {
  ASSERT_OK_AND_ASSIGN(const Plan plan, PlanOf({}));
  EXPECT_EQ(plan.layout.packed.size(), 14);
  EXPECT_THAT(plan.layout.float_layers, ElementsAre("lm_head"));
  EXPECT_EQ(plan.recipe.sequence_length, 512);
  EXPECT_EQ(plan.CalibratedBlocks(), 3);
}

TEST(Plan, TheLastBitsWinAndExclusionBeatsThem) {
  ASSERT_OK_AND_ASSIGN(const Plan plan,
                       PlanOf({.exclude = {"layers.1.mlp.down_proj"},
                               .layer_bits = {{"mlp", 4}, {"down_proj", 8}, {"lm_head", 256}}}));
  std::map<std::string, int> levels;
  for (const auto& [linear, options] : plan.layout.packed) levels[linear.name] = options.levels;
  EXPECT_EQ(levels.at("model.layers.0.self_attn.q_proj"), 16);
  EXPECT_EQ(levels.at("model.layers.0.mlp.up_proj"), 4);
  EXPECT_EQ(levels.at("model.layers.0.mlp.down_proj"), 8);
  EXPECT_EQ(levels.at("lm_head"), 256);
  EXPECT_THAT(plan.layout.float_layers, ElementsAre("model.layers.1.mlp.down_proj"));
}

TEST(Plan, RefusesAFaultyRecipeByName) {
  EXPECT_THAT(PlanOf({.exclude = {"dwon_proj"}}), Refused("--exclude dwon_proj matches no layer"));
  EXPECT_THAT(PlanOf({.layer_bits = {{"layers.2", 4}}}), Refused("layers.2 matches no layer"));
  EXPECT_THAT(PlanOf({.layer_bits = {{"k_proj", 4}}}), Refused("k_proj 2 bits"));
  EXPECT_THAT(PlanOf({.exclude = {"up_proj"}}), Refused("up_proj float"));
  EXPECT_THAT(PlanOf({.exclude = {"*"}}), Refused("no layer to quantize"));
  EXPECT_THAT(PlanOf({.solver = {.group_size = 64}}),
              Refused("down_proj: the group size 64 does not divide the 96 inputs"));
  EXPECT_THAT(PlanOf({.solver = {.method = Method::kBeacon, .group_size = 32}}),
              Refused("one scale a channel"));
  EXPECT_THAT(PlanOf({.solver = {.error_correction = 1.5}}), Refused("error correction"));
  EXPECT_THAT(PlanOf({.samples = 0}), Refused("--samples"));
  EXPECT_THAT(PlanOf({.sequence_length = 513}), Refused("context of 512"));
  EXPECT_THAT(PlanOf({.include_patch_embedding = true}), Refused("no patch embedding"));
}

TEST(Plan, RunsTheFloatModelOnlyToCorrectErrors) {
  const auto needs = [](SolverOptions solver) { return PlanOf({solver})->NeedsFloatStream(); };
  EXPECT_TRUE(needs({}));
  EXPECT_TRUE(needs({.method = Method::kBeacon, .error_correction = 1}));
  EXPECT_FALSE(needs({.error_correction = 0}));
  EXPECT_FALSE(needs({.method = Method::kBeacon}));
  EXPECT_FALSE(needs({.method = Method::kGptq}));
}

}  // namespace
}  // namespace beacon::test
