#include "client/pipeline/report.h"

#include <gmock/gmock.h>

#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Not;

Report Example(const std::string& text) {
  return {.model = text,
          .options = ToJson(Recipe{.exclude = {text}}),
          .tuning = {.trained_samples = 9, .kl_before = 0.5, .kl_after = 0.25, .kept = true},
          .warnings = {text},
          .float_layers = {text},
          .layers = {{.name = text, .error = 0, .rtn_error = 0.25, .warnings = {"few rows"}},
                     {.name = "b", .error = 0.125, .rtn_error = 3, .warnings = {"few rows"}}}};
}

TEST(Report, SurvivesJson) {
  const Json json = ToJson(Example("a"));
  EXPECT_EQ(json["format_version"], 1);
  EXPECT_EQ(json["layers"][1]["error"], 0.125);
  EXPECT_EQ(ToJson(ReportFromJson(Json::parse(json.dump()))), json);
}

TEST(Report, ReadsEarlierFormatsAndRefusesLaterOnes) {
  const ScratchDir dir;
  Write(dir / "report.json", R"({"format_version": 1, "samples": 3, "layers": [{"name": "a"}]})");
  ASSERT_OK_AND_ASSIGN(const Report report, ReadReport(dir / "report.json"));
  EXPECT_EQ(report.samples, 3);
  EXPECT_EQ(report.layers.at(0).name, "a");
  Write(dir / "report.json", R"({"format_version": 2, "samples": 3})");
  EXPECT_THAT(ReadReport(dir / "report.json"),
              FailsWith(absl::StatusCode::kInvalidArgument, "version 2"));
}

TEST(Report, ListsAWarningOfManyLayersOnce) {
  EXPECT_THAT(AllWarnings(Example("a")), ElementsAre("a", "a and 1 more: few rows"));
}

TEST(Report, NamesStayTextInThePageAndAnErrorOfZeroIsDrawn) {
  const std::string page = ToHtml(Example("<script>alert(\"x\")</script>"));
  EXPECT_THAT(page, HasSubstr("&lt;script&gt;"));
  EXPECT_THAT(page, Not(HasSubstr("<script")));
  EXPECT_THAT(page, Not(HasSubstr("inf")));
  EXPECT_THAT(page, Not(HasSubstr("nan")));
}

}  // namespace
}  // namespace beacon::test
