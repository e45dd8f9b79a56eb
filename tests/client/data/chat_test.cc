#include "client/data/encoder.h"
#include "tests/client/data/text_test.h"

namespace beacon::test {
namespace {

using testing::Contains;
using testing::HasSubstr;
using Json = nlohmann::ordered_json;

// The moment at which token_ids.py lays its chats out.
constexpr int64_t kNow = 1'000'036'800;

class StyleTest : public testing::TestWithParam<std::string> {};

TEST_P(StyleTest, GivesTheIdsOfApplyChatTemplate) {
  const auto folder = Fixture("token_ids/chat_" + GetParam());
  const Json chats = Json::parse(Read(Fixture("token_ids/chats.json")));
  const Json expected = Json::parse(Read(folder / "expected_chats.json"));
  ASSERT_OK_AND_ASSIGN(data::Encoder encoder, data::Encoder::Load(folder, {.now = kNow}));
  ASSERT_GE(chats.size(), 4);
  for (size_t i = 0; i < chats.size(); ++i) {
    std::vector<int32_t> ids;
    ASSERT_OK(encoder.AddChat(chats[i].dump(), ids));
    EXPECT_EQ(Json(ids).dump(), expected.at(i).dump()) << chats[i].dump();
  }
}

INSTANTIATE_TEST_SUITE_P(Families, StyleTest,
                         testing::Values("chatml", "qwen", "llama3", "inst", "gemma", "phi",
                                         "deepseek", "named"),
                         [](const auto& info) { return info.param; });

class ChatTest : public TextTest {
 protected:
  absl::Status Render(const std::string& text) {
    ASSIGN_OR_RETURN(auto renderer,
                     data::ChatRenderer::Start({{"default", text}}, {}, {.seconds = 0.5}));
    return renderer.Render(R"({"messages": []})").status();
  }

  const std::string chat_ =
      R"([{"role": "user", "content": "Why?"}, {"role": "assistant", "content": "Because."}])";
};

TEST_F(ChatTest, EveryFormOfAnExchangeIsTheSameChat) {
  model_ = Fixture("token_ids/chat_qwen");
  const auto expected = Json::parse(Read(model_ / "expected_chats.json")).at(0);
  for (
      const std::string& row : std::vector<std::string>{
          R"({"id": 1, "prompt": "Why?", "messages": )" + chat_ + "}",
          R"({"chosen": )" + chat_ + R"(, "prompt": "Why?", "rejected": []})", chat_,
          R"({"conversations": [{"from": "human", "value": "Why?"}, {"from": "gpt", "value": "Because."}]})",
          R"({"instruction": "Why?", "input": "", "output": "Because."})",
          R"({"prompt": "Why?", "completion": "Because."})",
          R"({"Question": "Why?", "Answer": "Because.", "text": null})",
          R"({"prompt": [{"role": "user", "content": "Why?"}], "completion": [{"role": "assistant", "content": "Because."}]})"}) {
    EXPECT_EQ(Json(IdsOf("a.jsonl", row)), expected) << row;
  }
  EXPECT_EQ(Json(IdsOf("a.jsonl", R"({"text": "a", "talk": )" + chat_ + "}", "talk")), expected);
  EXPECT_EQ(IdsOf("a.jsonl", R"({"system": "s", "instruction": "a", "input": "b", "output": "c"})"),
            IdsOf("a.jsonl",
                  R"([{"role": "system", "content": "s"}, {"role": "user", "content": "a\n\nb"},)"
                  R"({"role": "assistant", "content": "c"}])"));
}

TEST_F(ChatTest, WithoutATemplateTurnsAreParagraphs) {
  ASSERT_OK_AND_ASSIGN(const auto samples, Load("a.jsonl", chat_));
  EXPECT_EQ(Ids(*samples), IdsOf("a.txt", "Why?\n\nBecause."));
  EXPECT_THAT(samples->warnings(), Contains(HasSubstr("no chat template")));
}

TEST_F(ChatTest, AFewRefusedChatsAreSkippedAndManyAreAnError) {
  model_ = Fixture("token_ids/chat_gemma");
  const std::string good = chat_ + "\n";
  const std::string bad = R"([{"role": "user", "content": "a"}, {"role": "user", "content": "b"}])";
  ASSERT_OK_AND_ASSIGN(const auto samples, Load("a.jsonl", good + bad + "\n" + good));
  EXPECT_THAT(samples->warnings(), Contains(HasSubstr("1 of 3 chats are skipped")));
  EXPECT_EQ(Ids(*samples), IdsOf("a.jsonl", good + good));
  EXPECT_THAT(Load("a.jsonl", bad), Says("line 1: the model's chat template refuses it: \"Roles"));
}

TEST_F(ChatTest, ATemplateIsHeldToItsSandboxAndItsLimits) {
  const auto fails = [](const char* text) {
    return FailsWith(absl::StatusCode::kFailedPrecondition, text);
  };
  EXPECT_THAT(Render("{% if %}"), fails("TemplateSyntaxError"));
  EXPECT_THAT(Render("{{ messages.__class__.__name__ }}"), fails("sandbox"));
  EXPECT_THAT(
      Render("{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}"),
      fails("limit of time"));
  EXPECT_THAT(Render("{{ 'a' * (messages | length + 2**33) }}"), fails("limit of memory"));
  EXPECT_THAT(Render("{{ 'a' * (messages | length + 2**20) }}"), fails("of output"));
}

TEST_F(ChatTest, SaysHowToGetJinja) {
  setenv("BEACON_PYTHON", (dir_ / "absent").c_str(), 1);
  const absl::Status status = Render("a");
  unsetenv("BEACON_PYTHON");
  EXPECT_THAT(status, FailsWith(absl::StatusCode::kFailedPrecondition, "python3-jinja2"));
}

}  // namespace
}  // namespace beacon::test
