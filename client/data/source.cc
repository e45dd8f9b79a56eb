#include "client/data/source.h"

#include <absl/strings/str_format.h>
#include <absl/strings/str_join.h>

#include <algorithm>
#include <optional>
#include <utility>

#include "client/data/csv_rows.h"
#include "client/data/decompress.h"
#include "client/data/files.h"
#include "client/data/json_rows.h"
#include "client/data/table_rows.h"
#include "client/data/text_file.h"
#include "client/data/text_folder.h"
#include "client/data/tokenizer/strings.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;

constexpr size_t kHeadBytes = size_t{256} << 10;
// Long beside a window, so that few windows span two pieces that were not neighbours.
constexpr size_t kPieceBytes = size_t{64} << 10;

bool IsTable(std::string_view head) {
  const std::string format = BinaryFormat(head);
  return format == "Parquet" || format == "Arrow";
}

// 0 for a pipe.
int64_t SizeOf(const fs::path& path) {
  std::error_code error;
  const uintmax_t size = fs::file_size(path, error);
  return error ? 0 : static_cast<int64_t>(size);
}

class Reader {
 public:
  Reader(const SourceOptions& options, Source& source)
      : options_(options),
        source_(source),
        shortlist_(options.budget_bytes),
        records_(options.records, shortlist_) {
    for (const fs::path& path : source.files)
      largest_bytes_ = std::max(largest_bytes_, SizeOf(path));
  }

  absl::Status ReadFile(size_t file) {
    if (IsSettings(file)) {
      Warn(source_.files[file], "it holds no text under a usual name, and is skipped");
      return absl::OkStatus();
    }
    const fs::path& path = source_.files[file];
    ASSIGN_OR_RETURN(Input stored, Input::Open(path, options_.stop));
    ASSIGN_OR_RETURN(const std::string_view magic, stored.Peek(64));
    if (std::error_code error; IsTable(magic) && fs::is_regular_file(path, error)) {
      return ReadTableRows(path, file, records_, options_.stop);
    }
    ASSIGN_OR_RETURN(Input bytes, Decompress(std::move(stored)));
    ASSIGN_OR_RETURN(const std::string_view head, bytes.Peek(64));
    if (IsTable(head)) return ReadTableRows(bytes, file, records_, options_.stop);
    ASSIGN_OR_RETURN(Input text, DecodeText(std::move(bytes)));
    return options_.records.revision == 1 ? ReadAsRevision1(text, file) : ReadText(text, file);
  }

  void Finish(const fs::path& path) {
    source_.description = Describe(path);
    std::vector<Document>& documents = source_.documents;
    for (Document& document : shortlist_.Release()) {
      if (document.kind == Document::Kind::kPiece && !documents.empty() &&
          documents.back().place.file == document.place.file) {
        documents.back().text += document.text;
        continue;
      }
      if (document.kind == Document::Kind::kPiece) document.kind = Document::Kind::kText;
      documents.push_back(std::move(document));
    }
  }

 private:
  // One small JSON object with nothing for us in it, beside a much larger file that has the rows.
  bool IsSettings(size_t file) const {
    constexpr int64_t kMostBytes = int64_t{1} << 20;
    const fs::path& path = source_.files[file];
    if (path.extension() != ".json" || options_.records.revision == 1) return false;
    if (4 * SizeOf(path) >= largest_bytes_) return false;
    const absl::StatusOr<Record> record = ParseRecord(ReadBytes(path, kMostBytes).value_or(""));
    return record.ok() && record->is_object() && !records_.CheckNames(NamesOf(*record)).ok() &&
           WrappedRows(*record) == nullptr;
  }

  absl::Status ReadText(Input& text, size_t file) {
    const fs::path& path = source_.files[file];
    const std::string suffix = ContentSuffix(path);
    const bool named_prose = suffix == ".txt" || suffix == ".md";
    ASSIGN_OR_RETURN(const std::string_view head, text.Peek(kHeadBytes));
    if (Trimmed(head).empty() && head.size() < kHeadBytes) return absl::OkStatus();
    if (LooksLikeJson(head, /*strictly=*/named_prose || IsCsvSuffix(suffix))) {
      return ReadJsonRows(text, file, records_);
    }
    const std::optional<CsvHeader> header =
        FindCsvHeader(head, head.size() < kHeadBytes, IsCsvSuffix(suffix), records_);
    const bool has_column = header && records_.CheckNames(header->names).ok();
    if (IsJsonSuffix(suffix) && !has_column) return ReadJsonRows(text, file, records_);
    if (header && (has_column || !named_prose)) {
      if (header->begin > 0) {
        Warn(path, absl::StrCat("what stands above its header, on line ",
                                1 + CountNewlines(head.substr(0, header->begin)), ", is skipped"));
      }
      absl::Status status = ReadCsvRows(text, *header, file, records_);
      if (has_column || IsCsvSuffix(suffix)) return status;
      return Invalid(status.message(), "; to read it as plain text, give it the suffix .txt");
    }
    if (header) {
      Warn(path, "it looks like a CSV table, but is read as plain text; see --text-column");
    }
    return ReadProse(text, file);
  }

  // JSON by its name or by a first line with one of two keys, and all else as prose.
  absl::Status ReadAsRevision1(Input& text, size_t file) {
    if (IsJsonSuffix(ContentSuffix(source_.files[file]))) return ReadJsonRows(text, file, records_);
    ASSIGN_OR_RETURN(std::string_view all, text.Peek(kMaxRowBytes));
    all = Trimmed(all);
    const auto first = nlohmann::json::parse(all.substr(0, all.find('\n')), nullptr, false);
    const bool is_json = first.contains("text") || first.contains("input_ids");
    return is_json ? ReadJsonRows(text, file, records_) : ReadProse(text, file);
  }

  absl::Status ReadProse(Input& text, size_t file) {
    for (int64_t line = 1;;) {
      ASSIGN_OR_RETURN(std::string_view piece, text.Peek(kPieceBytes));
      if (piece.empty()) return absl::OkStatus();
      if (piece.size() == kPieceBytes) {
        const size_t line_end = piece.rfind('\n') + 1;
        const size_t letter_end = tokenizer::CodePointBefore(piece, piece.size());
        piece = piece.substr(0, line_end > kPieceBytes / 2 ? line_end : std::max(letter_end, 1UL));
      }
      if (shortlist_.NextRow()) {
        RETURN_IF_ERROR(CheckUtf8(piece, line));
        shortlist_.Add({Document::Kind::kPiece, std::string(piece), {}, {file}});
      }
      ++pieces_;
      prose_bytes_ += piece.size();
      line += CountNewlines(piece);
      text.Skip(piece.size());
    }
  }

  void Warn(const fs::path& path, const std::string& text) {
    constexpr size_t kMostWarnings = 10;
    if (source_.warnings.size() >= kMostWarnings) return;
    source_.warnings.push_back(absl::StrCat(Shown(path.filename()), ": ", text));
  }

  std::string Describe(const fs::path& path) const {
    constexpr size_t kMostNames = 5;
    std::vector<std::string> parts;
    const int64_t rows = shortlist_.rows() - pieces_;
    if (rows > 0) parts.push_back(absl::StrCat(rows, rows == 1 ? " row" : " rows"));
    if (pieces_ > 0) parts.push_back(FormatBytes(prose_bytes_) + " of plain text");
    const fs::path name = (path.has_filename() ? path : path.parent_path()).filename();
    std::string text = absl::StrCat(Shown(name), ": ", absl::StrJoin(parts, " and "));
    if (source_.files != std::vector{path}) {
      const size_t shown = std::min(source_.files.size(), kMostNames);
      for (size_t i = 0; i < shown; ++i) {
        text += (i == 0 ? " in " : ", ") + Shown(source_.files[i].lexically_relative(path));
      }
      if (shown < source_.files.size()) {
        absl::StrAppend(&text, " and ", source_.files.size() - shown, " more files");
      }
    }
    if (shortlist_.share() < 1) {
      absl::StrAppendFormat(&text, ", of which a random %.2g%% is used", 100 * shortlist_.share());
    }
    return text;
  }

  const SourceOptions& options_;
  Source& source_;
  Shortlist shortlist_;
  RecordReader records_;
  int64_t largest_bytes_ = 0;  // Of the files.
  int64_t pieces_ = 0;
  int64_t prose_bytes_ = 0;
};

}  // namespace

std::string Source::Name(const Place& place) const {
  const std::string file = Shown(files[place.file]);
  return place.unit == nullptr ? file : absl::StrCat(file, ": ", place.unit, " ", place.number);
}

absl::StatusOr<Source> ReadSource(const fs::path& path, const SourceOptions& options) {
  Source source;
  ASSIGN_OR_RETURN(source.files, ListTextFiles(path, options.records.revision, source.warnings));
  Reader reader(options, source);
  for (size_t file = 0; file < source.files.size(); ++file) {
    RETURN_IF_ERROR(About(source.Name({file}), reader.ReadFile(file)));
  }
  reader.Finish(path);
  return source;
}

}  // namespace beacon::data
