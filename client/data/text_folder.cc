#include "client/data/text_folder.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <map>
#include <set>

#include "client/data/files.h"
#include "client/data/text_file.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;

enum class Kind { kTable, kLines, kJson, kProse, kScript, kCard, kMetadata, kBinary };

struct Entry {
  fs::path path;
  Kind kind;
};

bool IsAnyOf(const std::string& text, std::initializer_list<const char*> choices) {
  return std::ranges::count(choices, text) > 0;
}

Kind KindOf(const fs::path& file, std::string_view head) {
  const std::string name = absl::AsciiStrToLower(file.filename().string());
  const std::string suffix = ContentSuffix(file);
  const std::string format = BinaryFormat(head);
  if (IsAnyOf(name.substr(0, name.find_first_of("._-")),
              {"readme", "license", "licence", "citation", "datasheet", "changelog"}) &&
      IsAnyOf(suffix, {"", ".md", ".txt", ".rst", ".cff", ".bib"})) {
    return Kind::kCard;
  }
  // The `datasets` library leaves the results of map and filter beside a saved data set.
  if (IsAnyOf(name, {"dataset_info.json", "dataset_infos.json", "dataset_dict.json", "state.json",
                     "dataset-metadata.json", "croissant.json", "_success", "_metadata",
                     "_common_metadata"}) ||
      suffix == ".lock" || (name.starts_with("cache-") && suffix == ".arrow")) {
    return Kind::kMetadata;
  }
  if (IsAnyOf(format, {"Parquet", "Arrow"}) || IsAnyOf(suffix, {".parquet", ".arrow"})) {
    return Kind::kTable;
  }
  if (suffix == ".json") return Kind::kJson;
  if (IsJsonSuffix(suffix) || IsCsvSuffix(suffix)) return Kind::kLines;
  if (suffix == ".txt") return Kind::kProse;
  if (IsAnyOf(format, {"gzip", "Zstandard", "xz"})) {
    return IsAnyOf(suffix, {".tar", ".tgz"}) ? Kind::kBinary : Kind::kProse;
  }
  if (LooksBinary(head)) return Kind::kBinary;
  return IsAnyOf(suffix, {".py", ".sh", ".ipynb", ".yaml", ".yml"}) ? Kind::kScript : Kind::kProse;
}

// Which kinds of file are the data, given the bytes that the folder has of each.
std::set<Kind> ChooseKinds(std::map<Kind, uintmax_t> bytes) {
  if (bytes.contains(Kind::kTable)) return {Kind::kTable};
  const bool is_data_set = bytes.contains(Kind::kCard) || bytes.contains(Kind::kMetadata);
  if (!is_data_set) return {Kind::kLines, Kind::kJson, Kind::kProse, Kind::kScript};
  constexpr uintmax_t kMostScriptBytes = uintmax_t{64} << 10;  // More is a corpus of code.
  const bool is_code = bytes[Kind::kScript] > kMostScriptBytes;
  const uintmax_t text = bytes[Kind::kProse] + (is_code ? bytes[Kind::kScript] : 0);
  const uintmax_t rows = bytes[Kind::kLines] + bytes[Kind::kJson];
  std::set<Kind> kinds = {Kind::kLines};
  // A little JSON beside other data is statistics or settings, and a little prose is notes.
  if (4 * bytes[Kind::kJson] >= bytes[Kind::kLines] + text) kinds.insert(Kind::kJson);
  if (text >= rows) kinds.insert(Kind::kProse);
  if ((is_code && text >= rows) || text + rows == 0) kinds.insert(Kind::kScript);
  return kinds;
}

void WarnOfSplits(const fs::path& folder, const std::vector<fs::path>& files,
                  std::vector<std::string>& warnings) {
  std::set<std::string> splits;
  for (const fs::path& file : files) {
    const std::string name = absl::AsciiStrToLower(file.lexically_relative(folder).string());
    const std::vector<std::string> words = absl::StrSplit(name, absl::ByAnyChar("/._-"));
    for (const std::string& word : words) {
      if (IsAnyOf(word, {"train", "test", "validation", "valid", "dev"})) splits.insert(word);
    }
  }
  if (splits.size() < 2 || !splits.contains("train")) return;
  warnings.push_back(
      absl::StrCat(Shown(folder.filename()), " holds the splits ", absl::StrJoin(splits, " and "),
                   ", and all are used; to keep one unseen, give the other's files"));
}

}  // namespace

std::string ContentSuffix(const fs::path& path) {
  const std::string suffix = absl::AsciiStrToLower(path.extension().string());
  return IsAnyOf(suffix, {".gz", ".gzip", ".zst", ".zstd", ".xz"})
             ? absl::AsciiStrToLower(path.stem().extension().string())
             : suffix;
}

bool IsJsonSuffix(const std::string& suffix) {
  return IsAnyOf(suffix, {".jsonl", ".ndjson", ".json"});
}

bool IsCsvSuffix(const std::string& suffix) { return IsAnyOf(suffix, {".csv", ".tsv"}); }

absl::StatusOr<std::vector<fs::path>> ListTextFiles(const fs::path& path, int revision,
                                                    std::vector<std::string>& warnings) {
  ASSIGN_OR_RETURN(std::vector<fs::path> files, ListFiles(path));
  if (files == std::vector{path}) return files;
  std::vector<Entry> entries;
  std::map<Kind, uintmax_t> bytes;
  for (const fs::path& file : files) {
    ASSIGN_OR_RETURN(const std::string head, ReadHead(file));
    const bool was_text =
        file.extension() == ".txt" || file.extension() == ".jsonl" || !LooksBinary(head);
    const Kind kind = revision > 1 ? KindOf(file, head) : was_text ? Kind::kProse : Kind::kBinary;
    std::error_code error;
    bytes[kind] += fs::file_size(file, error);
    entries.push_back({file, kind});
  }
  const bool has_rows = bytes.contains(Kind::kTable) || bytes.contains(Kind::kLines);
  if (const size_t images = std::ranges::count_if(files, HasImageSuffix);
      images > 0 && images * 2 >= files.size() && !has_rows) {
    return Invalid(Shown(path), ": holds images, but this is a language model; give it text");
  }

  const std::set<Kind> kinds = ChooseKinds(bytes);
  std::vector<fs::path> chosen;
  std::vector<fs::path> skipped;
  for (const auto& [file, kind] : entries) {
    if (kind == Kind::kCard || kind == Kind::kMetadata) continue;
    (kinds.contains(kind) ? chosen : skipped).push_back(file);
  }
  if (chosen.empty() && !skipped.empty()) return skipped;  // Reading the first says what it is.
  if (chosen.empty() && !files.empty()) {
    return Invalid(Shown(path), ": holds only a card or metadata, such as ",
                   Shown(files.front().filename()),
                   "; download the data set's rows too, or give that file itself");
  }
  if (!skipped.empty()) {
    warnings.push_back(
        absl::StrCat("files that do not look like the data were skipped: ", skipped.size(),
                     ", such as ", Shown(skipped.front().lexically_relative(path))));
  }
  WarnOfSplits(path, chosen, warnings);
  return chosen;
}

}  // namespace beacon::data
