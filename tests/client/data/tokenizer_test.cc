#include "client/data/tokenizer/tokenizer.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "client/data/encoder.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::tokenizer {
namespace {

using test::FailsWith;
using testing::ElementsAre;
using testing::HasSubstr;

class LayoutTest : public testing::TestWithParam<std::string> {};

TEST_P(LayoutTest, GivesTheIdsOfAutoTokenizer) {
  const auto folder = test::Fixture("token_ids/" + GetParam());
  const Json texts = Json::parse(test::Read(test::Fixture("token_ids/texts.json")));
  const Json expected = Json::parse(test::Read(folder / "expected.json"));
  ASSERT_GT(texts.size(), 300);
  ASSERT_OK_AND_ASSIGN(Tokenizer tokenizer, data::LoadTokenizer(folder));
  for (size_t i = 0; i < texts.size(); ++i) {
    std::vector<int32_t> ids;
    ASSERT_OK(tokenizer.Encode(texts[i].get<std::string>(), ids));
    ASSERT_EQ(Json(ids).dump(), expected.at(i).dump()) << texts[i].dump(-1, ' ', true);
  }
}

INSTANTIATE_TEST_SUITE_P(Families, LayoutTest,
                         testing::Values("smollm2", "llama2", "llama2_legacy", "llama2_no_prefix",
                                         "llama2_as_written", "llama3", "mistral", "mistral_tekken",
                                         "qwen2", "qwen3", "qwen3_no_class", "gemma3",
                                         "gemma3_as_written", "gpt2_class", "digits", "splits",
                                         "unknown", "some_bytes", "code_llama", "phi3", "phi4",
                                         "gemma2", "gemma4", "granite", "smollm3", "olmo3", "glm4",
                                         "deepseek_v3", "qwen3_5", "qwen3_5_as_qwen2", "mistral3",
                                         "punctuation", "punctuation_runs"),
                         [](const auto& info) { return info.param; });

// A tiny tokenizer, changed by a JSON merge patch.
absl::StatusOr<Tokenizer> Patched(const std::string& patch, const std::string& config = "{}") {
  Files files = {.tokenizer = Json::parse(R"({"model": {
                     "type": "BPE", "vocab": {"a": 0, "b": 1, "ab": 2, "Ġ": 3}, "merges": ["a b"]}})"),
                 .tokenizer_config = Json::parse(config)};
  files.tokenizer.merge_patch(Json::parse(patch));
  return Tokenizer::Parse(files);
}

TEST(TokenizerTest, NamesWhatItCannotRun) {
  const auto names = [](const char* part) {
    return FailsWith(absl::StatusCode::kUnimplemented, part);
  };
  EXPECT_THAT(Patched(R"({"model": {"type": "Unigram"}})"), names("Unigram"));
  EXPECT_THAT(Patched(R"({"model": {"dropout": 0.1}})"), names("dropout"));
  EXPECT_THAT(Patched(R"({"model": {"end_of_word_suffix": "</w>"}})"), names("end_of_word_suffix"));
  EXPECT_THAT(Patched(R"({"normalizer": {"type": "Precompiled"}})"), names("Precompiled"));
  EXPECT_THAT(Patched(R"({"pre_tokenizer": {"type": "Whitespace"}})"), names("Whitespace"));
  EXPECT_THAT(Patched(R"({"post_processor": {"type": "BertProcessing"}})"),
              names("BertProcessing"));
  EXPECT_THAT(Patched("{}", R"({"tokenizer_class": "T5Tokenizer"})"), names("T5Tokenizer"));
  EXPECT_THAT(Patched("{}", R"({"split_special_tokens": true})"), names("split_special_tokens"));
}

TEST(TokenizerTest, NamesDamage) {
  const auto says = [](const char* text) {
    return FailsWith(absl::StatusCode::kInvalidArgument, text);
  };
  EXPECT_THAT(Patched(R"({"model": {"vocab": null}})"), says("'vocab' not found"));
  EXPECT_THAT(Patched(R"({"model": {"vocab": {"a": -1}}})"), says("not -1"));
  EXPECT_THAT(Patched(R"({"model": {"merges": ["b a"]}})"), says("vocabulary lacks"));
  EXPECT_THAT(Patched(R"({"pre_tokenizer": {"type": "Split", "pattern": {"Regex": "[a"}}})"),
              says("does not compile"));
  EXPECT_THAT(Patched(R"({"normalizer": {"type": "Replace", "pattern": {"String": "a"},
                                         "content": "aaaaaaaaaaaaaaaaaaaa"}})"),
              says("times as long"));
}

TEST(TokenizerTest, StopsAPatternThatBacktracksForEver) {
  ASSERT_OK_AND_ASSIGN(Tokenizer tokenizer, Patched(R"({"pre_tokenizer": {
      "type": "Split", "behavior": "Isolated", "pattern": {"Regex": "(a|aa)+\\d"}}})"));
  std::vector<int32_t> ids;
  EXPECT_THAT(tokenizer.Encode(std::string(100, 'a'), ids),
              FailsWith(absl::StatusCode::kInvalidArgument, "gives up"));
}

TEST(TokenizerTest, KeepsTheSpacesOfAByteLevelFileThatNamesLlamaTokenizer) {
  ASSERT_OK_AND_ASSIGN(
      Tokenizer tokenizer,
      Patched(R"({"pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": false}})",
              R"({"tokenizer_class": "LlamaTokenizerFast"})"));
  std::vector<int32_t> ids;
  ASSERT_OK(tokenizer.Encode("ab a", ids));
  EXPECT_THAT(ids, ElementsAre(2, 3, 0));
  EXPECT_THAT(tokenizer.warnings(), ElementsAre(HasSubstr("LlamaTokenizer")));
}

}  // namespace
}  // namespace beacon::tokenizer
