#include "client/checkpoint/json.h"

#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

TEST(JsonTest, KeepsOrderAndValuesAfterAByteOrderMark) {
  const std::string text = R"({"z":[1,-2,0.5,null,{"b":true,"a":"é"}],"a":{},"m":[]})";
  ASSERT_OK_AND_ASSIGN(const Json json, ParseJson("\xEF\xBB\xBF" + text));
  EXPECT_EQ(json.dump(), text);
  EXPECT_TRUE(Member(Member(json, "z"), "b").is_null());
  ASSERT_OK_AND_ASSIGN(const Json repeated, ParseJson(R"({"a":1,"b":2,"a":3})"));
  EXPECT_EQ(repeated.dump(), R"({"a":3,"b":2})");
}

TEST(JsonTest, NamesTheFileAndTheFault) {
  const test::ScratchDir dir;
  const auto read = [&](const std::string& text) {
    test::Write(dir / "c.json", text);
    return ReadJson(dir / "c.json").status();
  };
  EXPECT_THAT(ReadJson(dir / "c.json"), FailsWith(absl::StatusCode::kNotFound, "c.json"));
  EXPECT_THAT(read(R"({"a": 1,})"), FailsWith(kInvalid, "c.json: not valid JSON at byte 9"));
  EXPECT_THAT(read(""), FailsWith(kInvalid, "not valid JSON"));
  EXPECT_THAT(read("[1]"), FailsWith(kInvalid, "not a JSON object"));
  EXPECT_THAT(read(std::string(100000, '[')), FailsWith(kInvalid, "nested more than 64"));
  std::filesystem::resize_file(dir / "c.json", kMaxJsonBytes + 1);
  EXPECT_THAT(ReadJson(dir / "c.json"), FailsWith(kInvalid, "limit of 64 MiB"));
}

TEST(JsonTest, QuotesShortPrintableText) {
  EXPECT_EQ(Quote("a\x1b[0m\n"), R"("a\u001b[0m\n")");
  EXPECT_LT(Quote(std::string(1000, '\xff')).size(), 130);
}

}  // namespace
}  // namespace beacon
