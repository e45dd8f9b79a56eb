#include <absl/strings/str_join.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <numeric>
#include <string>
#include <vector>

#include "client/data/samples.h"
#include "client/data/text_file.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using namespace std::string_literals;  // NOLINT(google-build-using-namespace)

auto Says(const char* text) { return FailsWith(absl::StatusCode::kInvalidArgument, text); }

// A line of JSON Lines with the ids 0 ... count - 1.
std::string Counting(int count) {
  std::vector<int> ids(count);
  std::iota(ids.begin(), ids.end(), 0);
  return "{\"input_ids\": [" + absl::StrJoin(ids, ",") + "]}\n";
}

std::vector<int64_t> Ids(const Samples& samples) {
  const at::Tensor all = samples.Range(0, samples.size()).value();
  EXPECT_THAT(all.sizes(), ElementsAre(samples.size(), samples.tokens()));
  return {all.data_ptr<int64_t>(), all.data_ptr<int64_t>() + all.numel()};
}

class TextSamplesTest : public testing::Test {
 protected:
  absl::StatusOr<std::unique_ptr<Samples>> Load(const std::string& name, const std::string& bytes,
                                                const TextOptions& options = {}) {
    test::Write(dir_ / name, bytes);
    return LoadTextSamples(dir_ / name, model_, options);
  }
  std::vector<int64_t> IdsOf(const std::string& name, const std::string& bytes) {
    return Ids(*Load(name, bytes).value());
  }

  test::ScratchDir dir_;
  std::filesystem::path model_ = test::Fixture("token_ids/llama3");
};

TEST_F(TextSamplesTest, TakesWholeWindowsEvenlyFromFirstToLast) {
  ASSERT_OK_AND_ASSIGN(auto samples,
                       Load("a.jsonl", Counting(21), {.count = 3, .sequence_length = 2}));
  EXPECT_THAT(Ids(*samples), ElementsAre(0, 1, 8, 9, 18, 19));
  EXPECT_EQ(samples->available(), 10);
  EXPECT_THAT(samples->warnings(), IsEmpty());
  ASSERT_OK_AND_ASSIGN(const at::Tensor batch, samples->Batch(std::vector<int64_t>{2, 0}));
  EXPECT_EQ(batch[0][1].item<int64_t>(), 19);
  EXPECT_THAT(samples->Batch(std::vector<int64_t>{3}),
              FailsWith(absl::StatusCode::kOutOfRange, "3"));
}

TEST_F(TextSamplesTest, SaysWhenThereIsTooLittle) {
  ASSERT_OK_AND_ASSIGN(auto few, Load("a.jsonl", Counting(9), {.count = 5, .sequence_length = 4}));
  EXPECT_EQ(few->size(), 2);
  EXPECT_THAT(few->warnings(), ElementsAre(HasSubstr("has only 2")));
  ASSERT_OK_AND_ASSIGN(auto one, Load("a.jsonl", Counting(3), {.count = 5, .sequence_length = 4}));
  EXPECT_THAT(Ids(*one), ElementsAre(0, 1, 2));
  EXPECT_THAT(one->warnings(), ElementsAre(HasSubstr("only 3 tokens")));
  EXPECT_THAT(Load("empty.txt", ""), Says("holds no text"));
  EXPECT_THAT(Load("blank.txt", " \n\n"), Says("holds no text"));
  EXPECT_THAT(Load("a.txt", "text", {.sequence_length = 0}), Says("sequence length"));
  EXPECT_THAT(LoadTextSamples(dir_ / "absent", model_, {}),
              FailsWith(absl::StatusCode::kNotFound, "absent"));
}

TEST_F(TextSamplesTest, EncodingsAndLineEndsGiveTheCleanResult) {
  const std::vector<int64_t> clean = IdsOf("a.txt", "é\n\nb\n");
  EXPECT_EQ(IdsOf("a.txt", "\xEF\xBB\xBFé\r\n\r\nb\r\n"), clean);
  EXPECT_EQ(IdsOf("a.txt", "é\r\r\nb\r"), clean);
  EXPECT_EQ(IdsOf("a.txt", "\xFF\xFE\xE9\0\r\0\n\0\n\0b\0\n\0"s), clean);
  EXPECT_EQ(IdsOf("a.txt", "\xFE\xFF\0\xE9\0\n\0\n\0b\0\n"s), clean);
  EXPECT_EQ(IdsOf("a.txt", "\xFF\xFE\0\0\xE9\0\0\0\n\0\0\0\n\0\0\0b\0\0\0\n\0\0\0"s), clean);
  EXPECT_EQ(IdsOf("a.jsonl", "\xEF\xBB\xBF{\"text\": \"\\u00e9\\n\\nb\\n\", \"id\": 1}\r\n\r\n"),
            clean);
  EXPECT_EQ(IdsOf("no_suffix", R"({"text": "é\n\nb\n"})"), clean);
}

TEST_F(TextSamplesTest, ReadsWhatTablesExport) {
  EXPECT_THAT(IdsOf("a.json", R"( [{"input_ids": [1, 2.0]},
  {"text": null}, {"input_ids": [3], "more": {"text": "a"}}])"),
              ElementsAre(1, 2, 3));
  EXPECT_EQ(IdsOf("a.txt", "a fixed-width field\0"s),
            IdsOf("a.json", R"([{"text": "a fixed-width field\u0000"}])"));
  EXPECT_THAT(Load("a.json", R"([{"text": "a"}, [1], 2])"), Says("record 2: is not a JSON object"));
  EXPECT_THAT(Load("a.json", R"([{"text": "a"}, {"te)"), Says("not valid JSON after record 1"));
}

TEST_F(TextSamplesTest, NamesWhatIsNotText) {
  EXPECT_THAT(Load("a.txt", "one\ncaf\xE9"), Says("a.txt: line 2 is not UTF-8 (byte 0xE9)"));
  EXPECT_THAT(Load("a.txt", "a\0b\0"s), Says("UTF-16 without a byte-order mark"));
  EXPECT_THAT(Load("a.txt", "\xFF\xFEz\0z"s), Says("cut short"));
  EXPECT_THAT(Load("a.jsonl.gz", "\x1F\x8B\x08"), Says("gzip"));
  EXPECT_THAT(Load("a.png", "\x89PNG\r\n"), Says("PNG image"));
  EXPECT_THAT(LoadTextSamples(test::Fixture("image_pixels/images"), model_, {}),
              Says("holds images"));
  std::filesystem::resize_file(dir_ / "a.txt", data::kMaxTextBytes + 1);
  EXPECT_THAT(LoadTextSamples(dir_ / "a.txt", model_, {}), Says("limit of 1024 MiB"));
}

TEST_F(TextSamplesTest, NamesTheLineOfABadRecord) {
  const std::string good = Counting(2);
  EXPECT_THAT(Load("a.jsonl", good + R"({"text": "cut)"),
              Says("a.jsonl: line 2: is not valid JSON"));
  EXPECT_THAT(Load("a.jsonl", good + R"({"body": "a"})"), Says("(it has \"body\")"));
  EXPECT_THAT(Load("a.jsonl", good + R"({"text": 7})"), Says("must be a string"));
  EXPECT_THAT(Load("a.jsonl", good + R"({"input_ids": [1.5]})"), Says("not 1.5"));
  EXPECT_THAT(Load("a.jsonl", good + R"({"input_ids": [-100]})"), Says("not -100"));
  EXPECT_THAT(Load("a.jsonl", good + Counting(9), {.vocabulary_size = 8}),
              Says("line 2: token id 8"));
  EXPECT_THAT(Load("a.txt", "text", {.vocabulary_size = 8}), Says("vocabulary of 8"));
}

TEST_F(TextSamplesTest, IdsNeedNoTokenizerAndLoseTheirPadding) {
  model_ = dir_.path();
  EXPECT_THAT(IdsOf("a.jsonl", R"({"input_ids": [5, 6, 0], "attention_mask": [1, 1, 0]})"),
              ElementsAre(5, 6));
  EXPECT_THAT(Load("a.txt", "text"), FailsWith(absl::StatusCode::kNotFound, "input_ids"));
  test::Write(dir_ / "tokenizer.json", R"({"model": {"type": "WordPiece"}})");
  EXPECT_THAT(Load("a.txt", "text"), FailsWith(absl::StatusCode::kUnimplemented, "input_ids"));
  test::Write(dir_ / "tokenizer.json", R"({"model": {"ty)");
  EXPECT_THAT(Load("a.txt", "text"), Says("tokenizer.json: is damaged"));
  test::Write(dir_ / "tokenizer.json", "version https://git-lfs.github.com/spec/v1\n");
  EXPECT_THAT(Load("a.txt", "text"), Says("Git LFS pointer"));
}

TEST_F(TextSamplesTest, AFolderIsItsDocumentsInSortedOrder) {
  std::vector<int64_t> expected = IdsOf("corpus/a/deep.md", "first one");
  for (const int64_t id : IdsOf("corpus/b.jsonl", Counting(3))) expected.push_back(id);
  for (const int64_t id : IdsOf("corpus/c.txt", "last one")) expected.push_back(id);
  test::Write(dir_ / "corpus/.git/HEAD", "hidden");
  test::Write(dir_ / "corpus/Thumbs.db", "\0\1"s);
  std::filesystem::create_directory_symlink("..", dir_ / "corpus/a/loop");
  ASSERT_OK_AND_ASSIGN(auto samples, LoadTextSamples(dir_ / "corpus", model_, {}));
  EXPECT_EQ(Ids(*samples), expected);
  EXPECT_THAT(samples->warnings(), testing::Contains(HasSubstr("Thumbs.db")));
}

TEST_F(TextSamplesTest, TheFingerprintFollowsTheWindowsAlone) {
  const auto print = [&](const char* name, const std::string& bytes, int64_t length) {
    return Load(name, bytes, {.sequence_length = length}).value()->fingerprint();
  };
  const uint64_t first = print("a.jsonl", Counting(8), 4);
  EXPECT_EQ(print("b.jsonl", Counting(9), 4), first);
  EXPECT_NE(print("a.jsonl", Counting(8), 2), first);
  EXPECT_NE(print("a.jsonl", Counting(7) + Counting(1), 4), first);
}

}  // namespace
}  // namespace beacon
