#include <absl/strings/str_join.h>

#include <numeric>
#include <random>

#include "client/data/text_pool.h"
#include "tests/client/data/text_test.h"

namespace beacon::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using namespace std::string_literals;  // NOLINT(google-build-using-namespace)

// A line of JSON Lines with the ids 0 ... count - 1.
std::string Counting(int count) {
  std::vector<int> ids(count);
  std::iota(ids.begin(), ids.end(), 0);
  return "{\"input_ids\": [" + absl::StrJoin(ids, ",") + "]}\n";
}

using TextSamplesTest = TextTest;

TEST_F(TextSamplesTest, TakesWholeWindowsEvenlyFromFirstToLast) {
  model_ = Fixture("token_ids/qwen3");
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
  model_ = Fixture("token_ids/qwen3");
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
  EXPECT_THAT(Load("a.json", R"([{"text": "a"} {"te)"), Says("not valid JSON after record 1"));
}

TEST_F(TextSamplesTest, NamesWhatIsNotText) {
  EXPECT_THAT(Load("a.txt", "one\ncaf\xE9"), Says("a.txt: line 2 is not UTF-8 (byte 0xE9)"));
  EXPECT_THAT(Load("a.txt", "a\0b\0"s), Says("UTF-16 without a byte-order mark"));
  EXPECT_THAT(Load("a.txt", "\xFF\xFEz\0z"s), Says("cut short"));
  EXPECT_THAT(Load("a.jsonl.gz", "\x1F\x8B\x08"), Says("gzip data is damaged"));
  EXPECT_THAT(Load("a.png", "\x89PNG\r\n"), Says("PNG image"));
  EXPECT_THAT(LoadTextSamples(Fixture("image_pixels/images"), model_, {}), Says("holds images"));
  EXPECT_THAT(Load("a.zip", "PK\x03\x04"), Says("its format is zip"));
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
  Write(dir_ / "tokenizer.json", R"({"model": {"type": "WordPiece"}})");
  EXPECT_THAT(Load("a.txt", "text"), FailsWith(absl::StatusCode::kUnimplemented, "input_ids"));
  Write(dir_ / "tokenizer.json", R"({"model": {"ty)");
  EXPECT_THAT(Load("a.txt", "text"), Says("tokenizer.json: is damaged"));
  Write(dir_ / "tokenizer.json", "version https://git-lfs.github.com/spec/v1\n");
  EXPECT_THAT(Load("a.txt", "text"), Says("Git LFS pointer"));
}

TEST_F(TextSamplesTest, AFolderIsItsDocumentsInSortedOrder) {
  std::vector<int64_t> expected = IdsOf("corpus/a/deep.md", "first one");
  for (const int64_t id : IdsOf("corpus/b.jsonl", Counting(3))) expected.push_back(id);
  for (const int64_t id : IdsOf("corpus/c.txt", "last one")) expected.push_back(id);
  Write(dir_ / "corpus/.git/HEAD", "hidden");
  Write(dir_ / "corpus/Thumbs.db", "\0\1"s);
  std::filesystem::create_directory_symlink("..", dir_ / "corpus/a/loop");
  ASSERT_OK_AND_ASSIGN(auto samples, LoadTextSamples(dir_ / "corpus", model_, {}));
  EXPECT_EQ(Ids(*samples), expected);
  EXPECT_THAT(samples->warnings(), testing::Contains(HasSubstr("Thumbs.db")));
}

// The id of "<|begin_of_text|>", or of another special token, in the model of the test.
int64_t IdOf(const std::filesystem::path& model, const std::string& token) {
  std::vector<int32_t> ids;
  EXPECT_OK(data::LoadTokenizer(model).value().EncodeBare(token, ids));
  return ids.at(0);
}

TEST_F(TextSamplesTest, AWindowIsTheTextsOwnWithBosInTheFirstPlace) {
  const std::string text = Read(Fixture("token_ids/texts.json")).substr(1, 5000);
  const TextOptions options = {.count = 7, .sequence_length = 16};
  ASSERT_OK_AND_ASSIGN(const auto now, Load("a.txt", text, options));
  ASSERT_OK_AND_ASSIGN(const auto before,
                       Load("a.txt", text, {.count = 7, .sequence_length = 16, .revision = 1}));
  std::vector<int64_t> expected = Ids(*before);
  EXPECT_NE(Ids(*now), expected);
  for (size_t i = 0; i < expected.size(); i += 16) expected[i] = IdOf(model_, "<|begin_of_text|>");
  EXPECT_EQ(Ids(*now), expected);
}

TEST_F(TextSamplesTest, EachWindowBeginsWithExactlyOneBos) {
  std::mt19937 random(5);
  // The second's tokenizer adds no BOS, but its chat template does.
  for (const auto& [model, bos] :
       {std::pair<std::string, std::string>("llama3", "<|begin_of_text|>"),
        {"chat_deepseek", "<|endoftext|>"}}) {
    model_ = Fixture("token_ids/" + model);
    std::string rows;
    for (int i = 0; i < 200; ++i) {
      std::string text;
      for (unsigned marks = random() % 3; marks > 0; --marks) text += bos;
      for (unsigned words = 2 + random() % 5; words > 0; --words) text += " 7";
      rows += R"({"text": ")" + text + "\"}\n";
    }
    const int64_t id = IdOf(model_, bos);
    for (const int64_t length : {2, 3, 8}) {
      const auto ids = Ids(*Load("a.jsonl", rows, {.sequence_length = length}).value());
      for (size_t at = 0; at < ids.size(); at += length) {
        ASSERT_TRUE(ids[at] == id && ids[at + 1] != id) << model << " at " << at;
      }
    }
  }
}

TEST_F(TextSamplesTest, ATokenThatOnlyStartsTurnsIsNoBos) {
  model_ = Fixture("token_ids/chat_chatml");
  EXPECT_THAT(IdsOf("a.txt", "some words"),
              testing::Not(testing::Contains(IdOf(model_, "<|im_start|>"))));
}

TEST_F(TextSamplesTest, IdsStayAsGivenUnlessTheyAreDocumentsThatEachBeginWithBos) {
  const int64_t bos = IdOf(model_, "<|begin_of_text|>");
  const std::string row = absl::StrCat("{\"input_ids\": [", bos, ", 1, 2, 3]}\n");
  const TextOptions pairs = {.sequence_length = 2};
  ASSERT_OK_AND_ASSIGN(const auto one, Load("a.jsonl", row, pairs));
  EXPECT_THAT(Ids(*one), ElementsAre(bos, 1, 2, 3));
  EXPECT_THAT(one->warnings(), ElementsAre(HasSubstr("1 windows do not")));
  EXPECT_THAT(Ids(*Load("a.jsonl", row + Counting(2), pairs).value()),
              ElementsAre(bos, 1, 2, 3, 0, 1));
  EXPECT_THAT(Ids(*Load("a.jsonl", row + row, pairs).value()),
              ElementsAre(bos, 1, bos, 3, bos, 1, bos, 3));
}

TEST_F(TextSamplesTest, SourcesGiveEqualSharesAndHeldOutWindowsAreUnseen) {
  Write(dir_ / "large", Counting(200));
  Write(dir_ / "small", R"({"input_ids": [900, 901, 902, 903]})");
  Write(dir_ / "other", R"({"ids": [800, 801, 802, 803, 804, 805, 806, 807]})");
  ASSERT_OK_AND_ASSIGN(
      auto pool, data::TextPool::Read({dir_ / "large", dir_ / "small", dir_ / "other"}, dir_.path(),
                                      {.sequence_length = 2, .text_column = "ids"}));
  EXPECT_THAT(Ids(*pool.Take(3)), ElementsAre(0, 1, 900, 901, 800, 801));
  const std::vector<int64_t> taken = Ids(*pool.Take(8));
  EXPECT_THAT(
      taken, ElementsAre(0, 1, 98, 99, 198, 199, 900, 901, 902, 903, 800, 801, 802, 803, 806, 807));
  const std::vector<int64_t> unseen = Ids(*pool.TakeUnused(1000, 2));
  EXPECT_EQ(unseen.size(), 212 - taken.size());
  EXPECT_THAT(unseen, testing::Each(testing::Not(testing::AnyOfArray(taken))));
  pool.Take(0);
  EXPECT_EQ(pool.TakeUnused(1, 2), nullptr);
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
}  // namespace beacon::test
