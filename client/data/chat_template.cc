#include "client/data/chat_template.h"

#include <absl/strings/numbers.h>
#include <absl/time/clock.h>

#include <cstdlib>
#include <vector>

#include "client/data/files.h"
#include "client/data/text_file.h"
#include "client/data/tokenizer/spec.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;
using tokenizer::Json;
using tokenizer::Member;

constexpr char kScript[] =
#include "render_chat.py.inc"
    ;

absl::Status Failed(const std::string& cause) {
  return absl::FailedPreconditionError(absl::StrCat(
      "the model's chat template fails (", cause,
      R"(); mend it, or lay the chats out yourself and give them as "text" or "input_ids")"));
}

absl::StatusOr<std::unique_ptr<ChildProcess>> StartPython(const std::stop_token& stop) {
  const char* const chosen = std::getenv("BEACON_PYTHON");
  const std::vector<std::string> programs =
      chosen != nullptr && *chosen != '\0'
          ? std::vector<std::string>{chosen}
          : std::vector<std::string>{"/usr/bin/python3", "python3"};
  for (const std::string& program : programs) {
    // -I: no module is imported from the working folder, which may be a download.
    auto python = ChildProcess::Start({program, "-I", "-B", "-c", kScript}, stop);
    absl::Status greeted = python.ok() ? (*python)->ReadLine().status() : python.status();
    if (absl::IsCancelled(greeted)) return greeted;
    if (greeted.ok()) return python;
  }
  return absl::FailedPreconditionError(absl::StrCat(
      "the model's chat template needs Python with Jinja2, and ", Shown(programs.front()),
      " is not that; run `apt install python3-jinja2`, or set BEACON_PYTHON to such a Python"));
}

}  // namespace

absl::StatusOr<std::map<std::string, std::string>> ReadChatTemplates(const fs::path& model_dir,
                                                                     const Json& tokenizer_config) {
  std::map<std::string, std::string> templates;
  for (const auto& [name, file] : {std::pair("default", "chat_template.jinja"),
                                   {"tool_use", "additional_chat_templates/tool_use.jinja"}}) {
    if (std::error_code error; !fs::exists(model_dir / file, error)) continue;
    ASSIGN_OR_RETURN(templates[name], ReadTextFile(model_dir / file));
  }
  if (templates.contains("default")) return templates;

  // A model with a vision tower may have its template only in its processor's file.
  Json stored = Member(tokenizer_config, "chat_template");
  if (stored.is_null()) {
    ASSIGN_OR_RETURN(const Json processor, ReadJsonIfPresent(model_dir / "chat_template.json"));
    stored = Member(processor, "chat_template");
  }
  if (stored.is_string()) templates["default"] = stored;
  for (const auto& item : stored.items()) {
    const Json& entry = item.value();
    const Json name = stored.is_object() ? Json(item.key()) : Member(entry, "name");
    const Json& text = stored.is_object() ? entry : Member(entry, "template");
    if ((name == "default" || name == "tool_use") && text.is_string()) {
      templates[name.get<std::string>()] = text;
    }
  }
  if (!templates.contains("default")) templates.clear();
  return templates;
}

int64_t CurrentTime() {
  const char* const fixed = std::getenv("SOURCE_DATE_EPOCH");
  int64_t seconds = 0;
  return fixed != nullptr && absl::SimpleAtoi(fixed, &seconds) ? seconds
                                                               : absl::ToUnixSeconds(absl::Now());
}

absl::StatusOr<ChatRenderer> ChatRenderer::Start(
    const std::map<std::string, std::string>& templates,
    const std::map<std::string, std::string>& tokens, const ChatOptions& options) {
  ASSIGN_OR_RETURN(std::unique_ptr<ChildProcess> python, StartPython(options.stop));
  ChatRenderer renderer(std::move(python));
  const Json setup = {{"templates", templates},
                      {"tokens", tokens},
                      {"now", options.now.value_or(CurrentTime())},
                      {"seconds", options.seconds}};
  RETURN_IF_ERROR(renderer.Render(setup.dump()).status());
  return renderer;
}

absl::StatusOr<std::string> ChatRenderer::Render(const std::string& chat) {
  const absl::Status sent = python_->WriteLine(chat);
  const absl::StatusOr<std::string> line = sent.ok() ? python_->ReadLine() : sent;
  if (absl::IsCancelled(line.status())) return line.status();
  if (!line.ok()) return Failed("it passes its limit of time or memory");
  const Json reply = Json::parse(*line, nullptr, false);
  if (const Json& text = Member(reply, "text"); text.is_string()) return text.get<std::string>();
  if (const Json& why = Member(reply, "refused"); why.is_string()) {
    return Invalid("the model's chat template refuses it: ",
                   tokenizer::Quoted(why.get<std::string>()));
  }
  return Failed(tokenizer::Quoted(tokenizer::MemberOr<std::string>(reply, "error", *line)));
}

}  // namespace beacon::data
