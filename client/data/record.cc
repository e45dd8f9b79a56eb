#include "client/data/record.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_join.h>

#include <algorithm>
#include <array>

#include "client/data/text_file.h"
#include "client/data/tokenizer/spec.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::data {
namespace {

using tokenizer::Quoted;

// Where a row's content is: under one name, or as a prompt and its answer. The first that fits
// wins.
struct Form {
  std::string_view name;
  std::string_view answer;
};
constexpr std::array<Form, 15> kForms = {{
    {"input_ids"},
    {"text"},
    {"messages"},
    {"conversations"},
    {"conversation"},
    {"instruction", "output"},
    {"instruction", "response"},
    {"prompt", "completion"},
    {"prompt", "response"},
    {"prompt", "chosen"},
    {"question", "answer"},
    {"question", "response"},
    {"problem", "solution"},
    {"input", "output"},
    {"chosen"},
}};
// What may stand beside those.
constexpr std::array<std::string_view, 6> kCompanions = {"attention_mask", "tools",   "system",
                                                         "system_prompt",  "context", "input"};

bool SameName(std::string_view a, std::string_view b) {
  return std::ranges::equal(Trimmed(a), Trimmed(b), {}, absl::ascii_tolower, absl::ascii_tolower);
}

// Null if there is no such key.
const Record& Field(const Record& record, std::string_view name) {
  static const Record null;
  if (!record.is_object()) return null;
  const Record* similar = &null;
  for (const auto& [key, value] : record.get_ref<const Record::object_t&>()) {
    if (key == name) return value;
    if (SameName(key, name)) similar = &value;
  }
  return *similar;
}

bool IsBlank(const Record& value) {
  return value.is_string() ? Trimmed(value.get_ref<const std::string&>()).empty() : value.empty();
}

// A table's cell holds a list as its JSON. Any other value is returned as it is.
Record Unpacked(const Record& value) {
  if (!value.is_string()) return value;
  absl::StatusOr<Record> list = ParseRecord(value.get_ref<const std::string&>());
  return list.ok() && list->is_array() ? *std::move(list) : value;
}

bool IsChat(const Record& value) {
  return value.is_array() && !value.empty() && IsMessage(value.front());
}

std::string Listed(const std::vector<std::string>& names) {
  constexpr size_t kMostShown = 30;
  std::vector<std::string> shown;
  for (size_t i = 0; i < std::min(names.size(), kMostShown); ++i) shown.push_back(Quoted(names[i]));
  if (names.size() > kMostShown) shown.emplace_back("...");
  return shown.empty() ? "none" : absl::StrJoin(shown, ", ");
}

Record Turn(const std::string& role, const Record& content) {
  return {{"role", role}, {"content", content}};
}

// In the form that chat templates read.
absl::StatusOr<Record> ToMessage(const Record& turn) {
  const bool is_share_gpt = !turn.contains("role");
  const Record& speaker = Field(turn, is_share_gpt ? "from" : "role");
  if (!speaker.is_string()) {
    return Invalid(R"(a turn of its chat has no role; write {"role": "user", "content": "..."})");
  }
  std::string role = absl::AsciiStrToLower(std::string(Trimmed(speaker.get<std::string>())));
  if (role == "human") role = "user";
  if (role == "gpt" || role == "chatgpt" || role == "bot") role = "assistant";
  if (is_share_gpt) return Turn(role, Field(turn, "value"));
  Record message = turn;
  message["role"] = role;
  return message;
}

}  // namespace

bool IsMessage(const Record& value) {
  return (value.contains("role") && value.contains("content")) ||
         (value.contains("from") && value.contains("value"));
}

std::vector<std::string> NamesOf(const Record& record) {
  std::vector<std::string> names;
  for (const auto& item : record.items()) names.push_back(item.key());
  return names;
}

absl::Status RecordReader::CheckNames(const std::vector<std::string>& names) const {
  const auto has = [&](std::string_view wanted) {
    return std::ranges::any_of(names, [&](const auto& name) { return SameName(name, wanted); });
  };
  const auto fits = [&](const Form& form) {
    return has(form.name) && (form.answer.empty() || has(form.answer));
  };
  if (!column().empty() && has(column())) return absl::OkStatus();
  if ((column().empty() || options_.column_is_optional) && std::ranges::any_of(kForms, fits)) {
    return absl::OkStatus();
  }
  return Invalid("has no ",
                 column().empty() ? R"("text", "messages" or other usual name)" : Quoted(column()),
                 " (it has ", Listed(names), "); say which holds the text with --text-column NAME");
}

bool RecordReader::MayRead(const std::string& name) const {
  const auto is = [&](std::string_view other) { return !other.empty() && SameName(name, other); };
  const auto in_form = [&](const Form& form) { return is(form.name) || is(form.answer); };
  return is(column()) || std::ranges::any_of(kCompanions, is) ||
         std::ranges::any_of(kForms, in_form);
}

absl::Status RecordReader::Add(const Record& record, const Place& place) {
  place_ = place;
  const absl::Status status = AddRecord(record);
  return status.ok() ? status : About(absl::StrCat(place.unit, " ", place.number), status);
}

absl::Status RecordReader::AddRecord(const Record& record) {
  if (record.is_string() || record.is_null() || IsChat(record)) return AddValue("", record, {});
  if (!record.is_object()) {
    return Invalid(R"(is not a JSON object; write one object a row, such as {"text": "..."})");
  }
  if (options_.revision == 1) {  // It knew two names, exactly, and an empty value did not give way.
    const Record ids = record.value("input_ids", Record());
    if (!ids.is_null()) return AddIds("input_ids", ids, record);
    return AddValue("text", record.value("text", Record()), record);
  }
  const std::vector<std::string> names = NamesOf(record);
  RETURN_IF_ERROR(CheckNames(names));
  const auto is_column = [&](const std::string& name) { return SameName(name, column()); };
  if (!column().empty() && std::ranges::any_of(names, is_column)) {
    return AddValue(column(), Field(record, column()), record);
  }
  for (const Form& form : kForms) {
    const Record& value = Field(record, form.name);
    if (IsBlank(value)) continue;
    if (form.answer.empty()) return AddValue(std::string(form.name), value, record);
    const Record& answer = Field(record, form.answer);
    if (!IsBlank(answer)) return AddExchange(value, answer, record);
  }
  return absl::OkStatus();
}

absl::Status RecordReader::AddValue(const std::string& name, const Record& value,
                                    const Record& record) {
  if (IsBlank(value)) return absl::OkStatus();
  if (SameName(name, "input_ids")) return AddIds(name, Unpacked(value), record);
  if (value.is_string() && (name.empty() || SameName(name, "text"))) return AddText(name, value);
  const Record list = Unpacked(value);
  if (IsChat(list)) return AddChat(list.get<std::vector<Record>>(), record);
  if (value.is_array() && value.front().is_number()) return AddIds(name, value, record);
  if (column().empty() && (SameName(name, "messages") || name.starts_with("conversation"))) {
    return Invalid(Quoted(name), R"( must be a JSON list of {"role": "...", "content": "..."}; )",
                   "to read it as text, pass --text-column ", name);
  }
  if (!value.is_array()) return AddText(name, value);
  for (const Record& item : value) RETURN_IF_ERROR(AddText(name, item));
  return absl::OkStatus();
}

absl::Status RecordReader::AddText(const std::string& name, const Record& value) {
  if (value.is_null()) return absl::OkStatus();
  if (!value.is_string()) {
    return Invalid(Quoted(name), " must be a string, not of type ", value.type_name(),
                   "; write one text a row, or choose another name with --text-column");
  }
  Document document = {.text = value.get<std::string>(), .place = place_};
  if (!CheckUtf8(document.text, 1).ok()) {
    return Invalid(Quoted(name), " is not UTF-8; decode the column, and write the table again");
  }
  if (!IsBlank(value)) shortlist_.Add(std::move(document));
  return absl::OkStatus();
}

absl::Status RecordReader::AddIds(const std::string& name, const Record& value,
                                  const Record& record) {
  if (!value.is_array()) return Invalid(Quoted(name), " must be a JSON list of token ids");
  const Record mask = Unpacked(Field(record, "attention_mask"));
  // NOLINTNEXTLINE(readability-container-size-empty): a JSON string is never empty().
  const bool masked = !mask.is_null() && mask != "";
  if (masked && (!mask.is_array() || mask.size() != value.size())) {
    return Invalid(R"("attention_mask" must be a list as long as )", Quoted(name));
  }
  Document document = {.kind = Document::Kind::kIds, .place = place_};
  for (size_t i = 0; i < value.size(); ++i) {
    if (masked && (mask[i] == 0 || mask[i] == false)) continue;  // Padding.
    ASSIGN_OR_RETURN(document.ids.emplace_back(), tokenizer::TokenId(value[i]));
  }
  if (!document.ids.empty()) shortlist_.Add(std::move(document));
  return absl::OkStatus();
}

absl::Status RecordReader::AddExchange(const Record& prompt, const Record& answer,
                                       const Record& record) {
  const auto as_text = [](const Record& value) {
    return value.is_string() ? value.get<std::string>()
                             : value.dump(-1, ' ', false, Record::error_handler_t::replace);
  };
  std::vector<Record> turns;
  const Record answers = Unpacked(answer);
  if (const Record prompts = Unpacked(prompt); IsChat(prompts)) {
    turns = prompts.get<std::vector<Record>>();
  } else if (!IsChat(answers) || answers.size() == 1) {  // Else the answer repeats its prompt.
    std::string text = as_text(prompt);
    for (const char* name : {"input", "context"}) {
      const Record& more = Field(record, name);
      if (&more != &prompt && !IsBlank(more)) absl::StrAppend(&text, "\n\n", as_text(more));
    }
    turns.push_back(Turn("user", text));
  }
  if (IsChat(answers)) {
    for (const Record& turn : answers) turns.push_back(turn);
  } else {
    turns.push_back(Turn("assistant", as_text(answer)));
  }
  return AddChat(turns, record);
}

absl::Status RecordReader::AddChat(const std::vector<Record>& turns, const Record& record) {
  Record messages = Record::array();
  for (const Record& turn : turns) {
    ASSIGN_OR_RETURN(messages.emplace_back(), ToMessage(turn));
  }
  for (const char* name : {"system", "system_prompt"}) {
    const Record& system = Field(record, name);
    if (!system.is_string() || IsBlank(system) || messages[0]["role"] == "system") continue;
    messages.insert(messages.begin(), Turn("system", system));
  }
  Record chat = {{"messages", std::move(messages)}};
  if (Record tools = Unpacked(Field(record, "tools")); tools.is_array()) {
    chat["tools"] = std::move(tools);
  }
  shortlist_.Add({.kind = Document::Kind::kChat,
                  .text = chat.dump(-1, ' ', false, Record::error_handler_t::replace),
                  .place = place_});
  return absl::OkStatus();
}

}  // namespace beacon::data
