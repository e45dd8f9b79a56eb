#include "client/data/json_rows.h"

#include <absl/strings/ascii.h>

#include <algorithm>
#include <utility>

#include "client/data/text_file.h"
#include "common/status.h"

namespace beacon::data {
namespace {

constexpr size_t kNone = std::string_view::npos;
constexpr size_t kHeadBytes = size_t{64} << 10;

// The length of the value that `text` starts with, by its quotes and brackets; kNone if it goes on.
size_t ValueLength(std::string_view text) {
  int64_t depth = 0;
  for (size_t at = 0; at < text.size(); ++at) {
    const char c = text[at];
    if (c == '"') {
      do {
        at = text.find('"', at + 1);
        if (at == kNone) return kNone;
      } while ((at - text.find_last_not_of('\\', at - 1)) % 2 == 0);
      if (depth == 0) return at + 1;
    } else if (c == '{' || c == '[') {
      ++depth;
    } else if (c == '}' || c == ']') {
      if (--depth <= 0) return depth == 0 ? at + 1 : at;
    } else if (depth == 0 && (c == ',' || absl::ascii_isspace(c))) {
      return at;
    }
  }
  return kNone;
}

class JsonReader {
 public:
  JsonReader(Input& input, size_t file, RecordReader& reader)
      : input_(input), file_(file), reader_(reader) {}

  absl::Status Read() {
    RETURN_IF_ERROR(NextCharacter().status());
    ASSIGN_OR_RETURN(const std::string_view head, input_.Peek(kHeadBytes));
    if (head.starts_with('[') && !StartsWithChat(head)) return ReadArrays();
    const size_t line_end = head.find('\n');
    const std::string_view line = Trimmed(head.substr(0, line_end));
    const bool indented = line_end != kNone && std::string_view("{[,:").find(line.back()) != kNone;
    return ReadSequence(/*by_line=*/!indented);
  }

 private:
  bool StartsWithChat(std::string_view head) const {
    const std::string_view rest = Trimmed(head.substr(1));
    const absl::StatusOr<Record> first = ParseRecord(rest.substr(0, ValueLength(rest)));
    return first.ok() && IsMessage(*first) && !reader_.CheckNames(NamesOf(*first)).ok();
  }

  void Skip(std::string_view text) {
    line_ += CountNewlines(text);
    input_.Skip(text.size());
  }

  // Skips white space. Empty at the end.
  absl::StatusOr<std::string_view> NextCharacter() {
    while (true) {
      ASSIGN_OR_RETURN(const std::string_view next, input_.Peek(1));
      if (next.empty() || !absl::ascii_isspace(next.front())) return next;
      Skip(next);
    }
  }

  absl::StatusOr<std::string_view> PeekValue() {
    for (size_t seen = 0;;) {
      ASSIGN_OR_RETURN(const std::string_view text, input_.PeekFurther(seen));
      const size_t length = ValueLength(text);
      if (length != kNone) return text.substr(0, std::max<size_t>(length, 1));
      if (std::exchange(seen, text.size()) == text.size()) return text;
    }
  }

  absl::StatusOr<Record> Parse(std::string_view text) const {
    absl::StatusOr<Record> record = ParseRecord(text);
    if (record.ok()) return record;
    RETURN_IF_ERROR(CheckUtf8(text, line_));
    return Invalid("line ", line_, ": ", record.status().message(),
                   R"(; write one object a line, such as {"text": "..."})");
  }

  absl::Status AddRow(std::string_view text, const Place& place) {
    if (reader_.NextRow()) {
      ASSIGN_OR_RETURN(const Record record, Parse(text));
      RETURN_IF_ERROR(reader_.Add(record, place));
    }
    Skip(text);
    return absl::OkStatus();
  }

  absl::Status AddFirstRow(std::string_view text) {
    const Place place = {file_, "line", line_};
    ASSIGN_OR_RETURN(const Record record, Parse(text));
    Skip(text);
    ASSIGN_OR_RETURN(const std::string_view next, NextCharacter());
    const bool may_wrap =
        next.empty() && record.is_object() && !reader_.CheckNames(NamesOf(record)).ok();
    const Record* rows = may_wrap ? WrappedRows(record) : nullptr;
    if (rows == nullptr) return reader_.NextRow() ? reader_.Add(record, place) : absl::OkStatus();
    for (const Record& row : *rows) {
      ++records_;
      if (reader_.NextRow()) RETURN_IF_ERROR(reader_.Add(row, {file_, "record", records_}));
    }
    return absl::OkStatus();
  }

  absl::Status ReadSequence(bool by_line) {
    for (bool first = true;; first = false) {
      ASSIGN_OR_RETURN(const std::string_view next, NextCharacter());
      if (next.empty()) return absl::OkStatus();
      ASSIGN_OR_RETURN(const std::string_view text, by_line ? input_.PeekLine() : PeekValue());
      RETURN_IF_ERROR(first ? AddFirstRow(text) : AddRow(text, {file_, "line", line_}));
    }
  }

  // Several arrays are what `cat` makes of several files.
  absl::Status ReadArrays() {
    char last = ']';  // The last bracket or comma, or 'v' for a value.
    while (true) {
      ASSIGN_OR_RETURN(const std::string_view next, NextCharacter());
      if (next.empty() && last == ']') return absl::OkStatus();
      if (next.empty()) break;
      const char c = next.front();
      if ((last == ']' && c == '[') || (last != ']' && c == ']') || (last == 'v' && c == ',')) {
        last = c;
        Skip(next);
      } else if (last == '[' || last == ',') {
        last = 'v';
        ASSIGN_OR_RETURN(const std::string_view text, PeekValue());
        RETURN_IF_ERROR(AddRow(text, {file_, "record", ++records_}));
      } else {
        break;
      }
    }
    return Invalid("line ", line_, ": is not valid JSON after record ", records_,
                   "; mend the array, or give JSON Lines");
  }

  Input& input_;
  size_t file_;
  RecordReader& reader_;
  int64_t line_ = 1;
  int64_t records_ = 0;
};

}  // namespace

const Record* WrappedRows(const Record& record) {
  const Record* rows = nullptr;
  for (const Record& value : record) {
    if (!value.is_array() || value.empty() || !value.front().is_object()) continue;
    if (std::exchange(rows, &value) != nullptr) return nullptr;
  }
  return rows == nullptr || IsMessage(rows->front()) ? nullptr : rows;
}

bool LooksLikeJson(std::string_view head, bool strictly) {
  head = Trimmed(head);
  // A comment or a code fence makes it invalid JSON, but does not make it prose.
  if (!strictly && (head.starts_with("//") || head.starts_with("```"))) {
    head = Trimmed(head.substr(std::min(head.find('\n'), head.size())));
  }
  std::string_view inside = head;
  while (inside.starts_with('[')) inside = Trimmed(inside.substr(1));
  if (inside.starts_with('{')) inside = Trimmed(inside.substr(1));
  if (inside.size() == head.size() || !inside.starts_with('"')) return false;
  const size_t length = ValueLength(head);
  if (!strictly || length == kNone) return true;
  const std::string_view rest = Trimmed(head.substr(length));
  return ParseRecord(head.substr(0, length)).ok() && (rest.empty() || rest[0] == head[0]);
}

absl::Status ReadJsonRows(Input& input, size_t file, RecordReader& reader) {
  return JsonReader(input, file, reader).Read();
}

}  // namespace beacon::data
