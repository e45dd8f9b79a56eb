#include "client/data/csv_rows.h"

#include <algorithm>
#include <utility>

#include "client/data/text_file.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::data {
namespace {

constexpr size_t kNone = std::string_view::npos;
constexpr std::string_view kSeparators = ",\t;|";
constexpr int kMaxTitleLines = 10;
constexpr size_t kMaxNameBytes = 80;
constexpr size_t kMaxColumns = 10'000;
constexpr int kRowsToJudge = 50;

struct Field {
  std::string_view raw;  // Without its outer quotes.
  bool quoted = false;

  std::string Text() const {
    return quoted ? tokenizer::ReplaceAll(raw, "\"\"", "\"") : std::string(raw);
  }
  bool IsBlank() const { return Trimmed(raw).empty(); }
};

struct Row {
  enum class State { kWhole, kUnfinished, kBadQuote };

  State state = State::kWhole;
  std::vector<Field> fields;
  size_t length = 0;  // With its line end.

  bool IsBlank() const { return std::ranges::all_of(fields, &Field::IsBlank); }
  // Spreadsheets pad rows with empty fields.
  bool Fits(size_t columns) const {
    return state == State::kWhole && fields.size() >= columns &&
           std::all_of(fields.begin() + columns, fields.end(), std::mem_fn(&Field::IsBlank));
  }
};

Row SplitOnce(std::string_view text, bool whole, const CsvDialect& dialect, bool quoting) {
  Row row;
  const auto past_spaces = [&](size_t at) {
    return std::min(text.find_first_not_of(' ', at), text.size());
  };
  size_t line_end = std::min(text.find('\n'), text.size());
  for (size_t at = 0;; ++at) {
    if (dialect.padded) at = past_spaces(at);
    if (quoting && at < text.size() && text[at] == '"') {
      size_t end = text.find('"', at + 1);
      while (end != kNone && text.substr(end).starts_with("\"\"")) end = text.find('"', end + 2);
      if (end == kNone) return {whole ? Row::State::kBadQuote : Row::State::kUnfinished};
      row.fields.push_back({text.substr(at + 1, end - at - 1), true});
      at = past_spaces(end + 1);
      if (at > line_end) line_end = std::min(text.find('\n', at), text.size());
      if (at < line_end && text[at] != dialect.separator) return {Row::State::kBadQuote};
    } else {
      const size_t end = std::min(text.substr(0, line_end).find(dialect.separator, at), line_end);
      row.fields.push_back({text.substr(at, end - at)});
      at = end;
    }
    if (at == text.size() && !whole) return {Row::State::kUnfinished};
    row.length = std::min(at + 1, text.size());
    if (at == line_end || row.fields.size() > kMaxColumns) return row;
  }
}

Row Split(std::string_view text, bool whole, const CsvDialect& dialect) {
  Row row = SplitOnce(text, whole, dialect, true);
  // Many writers of tab-separated text quote nothing, so there a quote may just be a quote.
  const bool may_be_bare = dialect.separator == '\t' || dialect.separator == '\n';
  if (row.state != Row::State::kBadQuote || !may_be_bare) return row;
  return SplitOnce(text, whole, dialect, false);
}

std::optional<CsvHeader> HeaderAt(std::string_view head, size_t begin, char separator) {
  const std::string_view line = head.substr(begin, head.find('\n', begin) - begin);
  const bool padded = separator != '\t' && line.find(std::string{separator, ' '}) != kNone;
  CsvHeader header = {
      {separator, padded}, {}, begin, std::min(begin + line.size() + 1, head.size())};
  const Row row = Split(line, true, header.dialect);
  if (row.IsBlank() || (row.fields.size() == 1) != (separator == '\n')) return std::nullopt;
  for (const Field& field : row.fields) header.names.emplace_back(Trimmed(field.Text()));
  while (header.names.back().empty()) header.names.pop_back();
  return header;
}

// How many of the first rows have a field for each name; -1 if over a tenth do not.
int FittingRows(std::string_view head, bool whole, const CsvHeader& header) {
  int fitting = 0;
  int others = 0;
  for (size_t at = header.end; at < head.size() && fitting + others < kRowsToJudge;) {
    const Row row = Split(head.substr(at), whole, header.dialect);
    if (row.state == Row::State::kUnfinished) return std::max(fitting, 1);
    if (row.state == Row::State::kBadQuote) return fitting >= 10 ? fitting : -1;
    if (!row.IsBlank()) ++(row.Fits(header.names.size()) ? fitting : others);
    at += row.length;
  }
  return 10 * others > fitting ? -1 : fitting;
}

bool IsName(const std::string& text) {
  return text.size() <= kMaxNameBytes && std::ranges::count(text, ' ') <= 3;
}

}  // namespace

std::optional<CsvHeader> FindCsvHeader(std::string_view head, bool whole, bool named,
                                       const RecordReader& reader) {
  std::optional<CsvHeader> unknown;  // The widest header that has none of the names we look for.
  size_t begin = 0;
  for (int line = 0; line < kMaxTitleLines && begin < head.size(); ++line) {
    for (const char separator : std::string(kSeparators) + '\n') {
      std::optional<CsvHeader> header = HeaderAt(head, begin, separator);
      if (!header) continue;
      const bool one_column = separator == '\n';
      const int rows = FittingRows(head, whole, *header);
      const bool has_names = std::ranges::all_of(header->names, IsName);
      if (reader.CheckNames(header->names).ok() && (named || has_names)) {
        // A title may well be "Text", but is hardly "text".
        const std::string& name = header->names.front();
        const bool is_title = one_column && name != "text" && name != reader.column();
        if ((line == 0 && named) || (rows > 0 && !is_title && (line == 0 || !one_column))) {
          return header;
        }
      }
      const bool is_table = has_names && rows >= 3 && !one_column && !header->dialect.padded;
      if ((named || (line == 0 && is_table)) &&
          (!unknown || (rows > 0 && header->names.size() > unknown->names.size() &&
                        (unknown->names.size() == 1 || unknown->begin == begin)))) {
        unknown = std::move(header);
      }
    }
    begin = std::min(head.find('\n', begin), head.size()) + 1;
  }
  return unknown;
}

absl::Status ReadCsvRows(Input& input, const CsvHeader& header, size_t file, RecordReader& reader) {
  ASSIGN_OR_RETURN(const std::string_view top, input.Peek(header.end));
  RETURN_IF_ERROR(CheckUtf8(top, 1));
  if (const absl::Status named = reader.CheckNames(header.names); !named.ok()) {
    return Invalid("is a CSV table whose header ", named.message(),
                   ", or add a header row if that is none");
  }
  std::vector<size_t> columns;
  for (size_t i = 0; i < header.names.size(); ++i) {
    if (reader.MayRead(header.names[i])) columns.push_back(i);
  }
  int64_t line = 1 + CountNewlines(top);
  input.Skip(top.size());
  for (size_t seen = 0;;) {
    ASSIGN_OR_RETURN(const std::string_view text, input.PeekFurther(seen));
    if (text.empty()) return absl::OkStatus();
    const Row row = Split(text, std::exchange(seen, text.size()) == text.size(), header.dialect);
    if (row.state == Row::State::kUnfinished) continue;
    if (row.state == Row::State::kBadQuote) {
      return Invalid("line ", line, ": a quoted CSV field is not closed, or text follows its end; ",
                     "write a quote inside a field as two quotes");
    }
    const bool fits = row.Fits(header.names.size());
    if (!fits && !row.IsBlank()) {
      return Invalid("line ", line, ": has ", row.fields.size(),
                     " fields where the CSV header has ", header.names.size(),
                     "; quote each field that holds a separator or a line end");
    }
    if (fits && reader.NextRow()) {
      RETURN_IF_ERROR(CheckUtf8(text.substr(0, row.length), line));
      Record record = Record::object();
      for (const size_t i : columns) record.emplace(header.names[i], row.fields[i].Text());
      RETURN_IF_ERROR(reader.Add(record, {file, "line", line}));
    }
    line += CountNewlines(text.substr(0, row.length));
    input.Skip(row.length);
    seen = 0;
  }
}

}  // namespace beacon::data
