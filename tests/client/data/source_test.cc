#include "client/data/source.h"

#include <sys/stat.h>

#include <fstream>
#include <random>
#include <set>
#include <thread>

#include "tests/client/data/text_test.h"

namespace beacon::test {
namespace {

namespace fs = std::filesystem;
using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;

class SourceTest : public TextTest {
 protected:
  static std::string Stored(const std::string& name) {
    return Read(Fixture("text_sources/" + name));
  }
  std::vector<std::string> Texts(const std::string& name, const std::string& bytes,
                                 const data::SourceOptions& options = {.budget_bytes = 1 << 30}) {
    Write(dir_ / name, bytes);
    return TextsAt(dir_ / name, options);
  }
  // Ids are given as text.
  static std::vector<std::string> TextsAt(const fs::path& path,
                                          const data::SourceOptions& options = {
                                              .budget_bytes = 1 << 30}) {
    const absl::StatusOr<data::Source> source = data::ReadSource(path, options);
    if (!source.ok()) return {source.status().ToString()};
    std::vector<std::string> texts;
    texts.reserve(source->documents.size());
    for (const data::Document& document : source->documents) {
      texts.push_back(document.ids.empty() ? document.text : testing::PrintToString(document.ids));
    }
    return texts;
  }
};

TEST_F(SourceTest, EveryFormGivesThePlainRowsFromAFileOrAPipe) {
  ASSERT_EQ(mkfifo((dir_ / "pipe").c_str(), 0600), 0);
  int files = 0;
  for (const std::string kind : {"text", "chat", "ids"}) {
    const auto plain = TextsAt(Fixture("text_sources/" + kind + ".jsonl"));
    ASSERT_GE(plain.size(), 20);
    for (const fs::path& file : fs::directory_iterator(Fixture("text_sources/" + kind))) {
      EXPECT_EQ(TextsAt(file), plain) << file;
      const std::jthread writer([&] { std::ofstream(dir_ / "pipe") << Read(file); });
      EXPECT_EQ(TextsAt(dir_ / "pipe"), plain) << file << " through a pipe";
      ++files;
    }
  }
  EXPECT_GT(files, 50);
}

TEST_F(SourceTest, ALargeSourceGivesTheSameRandomRowsInEveryForm) {
  const data::SourceOptions small = {.budget_bytes = 8000};
  const auto all = TextsAt(Fixture("text_sources/text.jsonl"));
  const auto some = TextsAt(Fixture("text_sources/text.jsonl"), small);
  EXPECT_THAT(some.size(), testing::AllOf(testing::Gt(10), testing::Lt(all.size() / 4)));
  EXPECT_THAT(some, testing::IsSubsetOf(all));
  for (const char* name : {"array.json", "commas.csv.gz", "groups.parquet", "stream.arrow"}) {
    EXPECT_EQ(TextsAt(Fixture("text_sources/text") / name, small), some) << name;
  }
}

TEST_F(SourceTest, TheRandomRowsComeFromAllOverAndFollowNoPeriod) {
  std::string lines;
  for (int i = 0; i < 16000; ++i) absl::StrAppend(&lines, "{\"text\": \"", i, "\"}\n");
  std::array<int, 4> by_quarter{};
  std::array<int, 4> by_remainder{};
  const auto texts = Texts("a.jsonl", lines, {.budget_bytes = 110'000});
  for (const std::string& text : texts) {
    ++by_quarter.at(std::stoi(text) / 4000);
    ++by_remainder.at(std::stoi(text) % 4);
  }
  const auto is_fair = testing::Each(testing::AllOf(testing::Gt(70), testing::Lt(130)));
  EXPECT_THAT(by_quarter, is_fair);
  EXPECT_THAT(by_remainder, is_fair);
}

TEST_F(SourceTest, LongProseIsWholeOrInWholeLetters) {
  std::mt19937 random(3);
  const std::array<std::string, 5> letters = {"a", " ", "é", "語", "👍"};
  std::string text;
  while (text.size() < 700'000) text += letters.at(random() % letters.size());
  EXPECT_TRUE(Texts("a.txt", text) == std::vector{text});
  const auto part = Texts("a.txt", text, {.budget_bytes = 400'000});
  ASSERT_EQ(part.size(), 1);
  EXPECT_THAT(part[0].size(), testing::AllOf(testing::Ge(99'000), testing::Lt(200'000)));

  // Pairs of surrogates, and CRLF, lie across the borders at which the file is read.
  std::string wide = "\xFF\xFE";
  std::string narrow;
  for (int i = 0; i < 60'000; ++i) {
    const bool is_pair = random() % 2 == 0;
    wide += is_pair ? std::string("\x3D\xD8\x4D\xDC") : std::string("a\0\r\0\n\0", 6);
    narrow += is_pair ? "👍" : "a\n";
  }
  EXPECT_TRUE(Texts("a.txt", wide) == std::vector{narrow});
}

TEST_F(SourceTest, WhatExpandsWithoutEndOrIsDamagedIsRefused) {
  for (const char* name : {"endless.gz", "endless.zst", "endless.parquet"}) {
    EXPECT_THAT(TextsAt(Fixture("text_sources") / name, {.budget_bytes = 1 << 20}),
                ElementsAre(HasSubstr("expands to more")));
  }
  for (const char* name : {"two-members.jsonl.gz", "two-frames.jsonl.zst", "two-streams.jsonl.xz",
                           "snappy.parquet", "file.feather", "stream.arrow"}) {
    const std::string bytes = Stored(std::string("text/") + name);
    EXPECT_THAT(Texts(name, bytes.substr(0, bytes.size() - 20)),
                ElementsAre(HasSubstr("cut short")))
        << name;
  }
  std::string flipped = Stored("text/commas.csv.gz");
  flipped[flipped.size() - 6] ^= 1;
  EXPECT_THAT(Texts("a.gz", flipped), ElementsAre(HasSubstr("gzip data is damaged")));
}

TEST_F(SourceTest, ARefusalListsTheNamesAndItsAdviceWorks) {
  const std::vector<int64_t> expected = IdsOf("a.txt", "a b");
  for (const auto& [name, bytes] : {std::pair<std::string, std::string>("a.csv", "n,body\n1,a b\n"),
                                    {"a.jsonl", R"({"n": 1, "body": "a b"})"},
                                    {"unnamed", R"([{"n": 1, "body": "a b"}])"},
                                    {"a.parquet", Stored("other-name.parquet")}}) {
    EXPECT_THAT(Load(name, bytes),
                Says(R"((it has "n", "body"); say which holds the text with --text-column)"));
    EXPECT_THAT(Load(name, bytes, {.text_column = "other"}), Says(R"(has no "other" (it has "n")"));
    EXPECT_THAT(Load(name, bytes, {.text_column = "n"}).ok(), name == "a.csv");
    EXPECT_EQ(IdsOf(name, bytes, "body"), expected) << name;
  }
  const std::string table = "n,body\n1,a\n2,b\n3,c\n";
  EXPECT_THAT(Load("unnamed", table), Says("suffix .txt"));
  EXPECT_THAT(Texts("a.txt", table), ElementsAre(table));
}

TEST_F(SourceTest, ReadsTablesAsSpreadsheetsSaveThem) {
  for (const char* table :
       {"id,text\n1,a\n2,\"b, c\"\n", "ID , Text \n1, a\n\n   \n2, \"b, c\" \n,\n",
        "sep=;\nid;text;\n1;a;\n2;b, c;", "A report,\n,\nid,text\n1,a\n2,\"b, c\"\n",
        "text\tid\na\t1\n\t5\nb, c\t2\n"}) {
    EXPECT_THAT(Texts("a.csv", table), ElementsAre("a", "b, c")) << table;
    EXPECT_THAT(Texts("unnamed", table), ElementsAre("a", "b, c")) << table;
  }
  EXPECT_THAT(Texts("a.tsv", "text\tid\n\"No,\" he said\t1\n"), ElementsAre("\"No,\" he said"));
  EXPECT_THAT(Load("a.csv", "id,text\n1,\"a\nb\"\n2,b, c\n"), Says("line 4: has 3 fields"));
  EXPECT_THAT(Load("a.csv", "id,text\n1,\"cut"), Says("line 2: a quoted CSV field"));
  EXPECT_THAT(Load("a.csv", "id,text\n1,caf\xE9\n"), Says("line 2 is not UTF-8"));
}

TEST_F(SourceTest, ProseThatLooksLikeRowsStaysProse) {
  for (const char* prose : {"[1] A note.\n[2] Another.\n", "{braces} and more\n",
                            "Well, then.\nYes, sir.\nNo, sir.\nOh, dear.\n", "Text\nA story.\n",
                            "Sound, text, and images\nare three media.\n"}) {
    EXPECT_THAT(Texts("unnamed", prose), ElementsAre(prose));
  }
  EXPECT_THAT(Texts("a.txt", R"(["Hi"] he wrote)"), ElementsAre(R"(["Hi"] he wrote)"));
}

TEST_F(SourceTest, TakesWhatPythonWritesAsJsonAndRefusesTheRest) {
  EXPECT_THAT(
      Texts("a.jsonl", R"({"x": NaN, "y": -Infinity, "text": "NaN \ud83d \ud83d\udc4d \\ud83d"})"),
      ElementsAre("NaN \uFFFD 👍 \\ud83d"));
  EXPECT_THAT(Load("unnamed", "// exported\n{\"text\": \"a\"}\n"),
              Says("line 1: is not valid JSON"));
  EXPECT_THAT(Load("a.jsonl", "{\"text\":" + std::string(100'000, '[')), Says("levels deep"));
}

TEST_F(SourceTest, ADataSetsFolderGivesItsRowsAndNeverItsCard) {
  const auto plain = TextsAt(Fixture("text_sources/text.jsonl"));
  for (const auto& [folder, file, stored] :
       {std::tuple("hub", "data/train-00000-of-00001.parquet", "text/snappy.parquet"),
        {"saved", "train/data-00000-of-00001.arrow", "text/stream.arrow"},
        {"lines", "en/c4.json.gz", "text/two-members.jsonl.gz"},
        {"table", "rows.csv", "text/commas.csv"}}) {
    const fs::path root = dir_ / folder;
    Write(root / "README.md", std::string(50'000, 'a'));
    EXPECT_THAT(LoadTextSamples(root, model_, {}), Says("only a card"));
    for (const char* name : {"dataset_dict.json", "train/dataset_info.json", "train/state.json",
                             "stats.json", "LICENSE", "load.py", "notes.md", ".gitattributes"}) {
      Write(root / name, R"({"a": 1})");
    }
    Write(root / "train/cache-0123.arrow", Stored("ids/stream.arrow"));
    Write(root / file, Stored(stored));
    EXPECT_EQ(TextsAt(root), plain) << folder;
    EXPECT_THAT(
        LoadTextSamples(root, model_, {}).value()->sources(),
        ElementsAre(HasSubstr(absl::StrCat(folder, ": ", plain.size(), " rows in ", file))));
  }
  Write(dir_ / "hub/data/test-00000-of-00001.parquet", Stored("text/snappy.parquet"));
  EXPECT_THAT(LoadTextSamples(dir_ / "hub", model_, {}).value()->warnings(),
              Contains(HasSubstr("splits test and train")));
  Write(dir_ / "hub/data/test-00000-of-00001.parquet", "version https://git-lfs.github.com/spec");
  EXPECT_THAT(LoadTextSamples(dir_ / "hub", model_, {}), Says("git lfs pull"));
}

TEST_F(SourceTest, Revision1ReadsAsRelease01Did) {
  const data::SourceOptions old = {{.revision = 1}, 1 << 30};
  Write(dir_ / "set/README.md", "card");
  Write(dir_ / "set/a.csv", "id,text\n1,a\n");
  Write(dir_ / "set/b", R"({"messages": []})");
  Write(dir_ / "set/c.jsonl",
        "{\"text\": null, \"prompt\": \"p\", \"completion\": \"c\"}\n{\"text\": \"t\"}");
  Write(dir_ / "set/d.parquet", Stored("text/snappy.parquet"));
  EXPECT_THAT(TextsAt(dir_ / "set", old),
              ElementsAre("card", "id,text\n1,a\n", R"({"messages": []})", "t"));
}

}  // namespace
}  // namespace beacon::test
