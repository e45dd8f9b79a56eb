#include "client/data/corpus.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <optional>
#include <system_error>
#include <utility>

#include "client/data/files.h"
#include "client/data/text_file.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;
using tokenizer::Json;
using tokenizer::Member;
using tokenizer::Quoted;

// Without the white space at its start.
std::string_view Trimmed(std::string_view text) {
  return text.substr(std::min(text.find_first_not_of(" \t\n\r\f\v"), text.size()));
}

// By name, or by a first line that is a record: a pipe has no suffix.
bool IsJson(const fs::path& path, std::string_view text) {
  const std::string suffix = absl::AsciiStrToLower(path.extension().string());
  if (suffix == ".jsonl" || suffix == ".ndjson" || suffix == ".json") return true;
  text = Trimmed(text);
  if (!text.starts_with('{')) return false;
  const Json first = Json::parse(text.substr(0, text.find('\n')), nullptr, false);
  return first.contains("text") || first.contains("input_ids");
}

// A folder's text files. One that holds mostly images is a vision model's data.
absl::StatusOr<std::vector<fs::path>> ListTextFiles(const fs::path& path, Corpus& corpus) {
  ASSIGN_OR_RETURN(std::vector<fs::path> files, ListFiles(path));
  if (files == std::vector{path}) return files;
  if (const size_t images = std::count_if(files.begin(), files.end(), HasImageSuffix);
      images > 0 && images * 2 >= files.size()) {
    return Invalid(Shown(path), ": holds images, but this is a language model; give it text");
  }
  std::vector<fs::path> texts;
  std::vector<fs::path> others;
  uintmax_t bytes = 0;
  for (const fs::path& file : files) {
    ASSIGN_OR_RETURN(const std::string head, ReadHead(file));
    const bool is_text =
        file.extension() == ".txt" || file.extension() == ".jsonl" || !LooksBinary(head);
    (is_text ? texts : others).push_back(file);
    if (std::error_code error; is_text) bytes += fs::file_size(file, error);
    if (bytes > kMaxTextBytes) {
      return Invalid(Shown(path), ": its text is over the limit of ", kMaxTextBytes >> 20,
                     " MiB; give a part of it");
    }
  }
  if (texts.empty()) return others;  // Reading the first says what it is.
  if (!others.empty()) {
    corpus.warnings.push_back(absl::StrCat("files that are not text were skipped: ", others.size(),
                                           ", such as ", Shown(others.front())));
  }
  return texts;
}

class Reader {
 public:
  Reader(fs::path model_dir, int64_t vocabulary_size, Corpus& corpus)
      : model_dir_(std::move(model_dir)), vocabulary_size_(vocabulary_size), corpus_(corpus) {}

  absl::Status AddFile(const fs::path& path) {
    ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
    const absl::Status status = !IsJson(path, text)              ? AddText(text)
                                : Trimmed(text).starts_with('[') ? AddArray(text)
                                                                 : AddLines(text);
    return Locate(Shown(path), status);
  }

 private:
  // A fault of the model's tokenizer has no place in the data.
  absl::Status Locate(const std::string& place, const absl::Status& status) const {
    return tokenizer_ && !tokenizer_->ok() ? status : About(place, status);
  }

  absl::Status AddArray(const std::string& text) {
    using Event = Json::parse_event_t;
    absl::Status status;
    int64_t number = 0;
    // Each record is dropped once it is read, so the array is never in memory as a whole.
    const auto take = [&](int depth, Event event, const Json& value) {
      if (!status.ok()) return false;
      if (depth != 1 || event == Event::object_start || event == Event::array_start) return true;
      status = Locate(absl::StrCat("record ", ++number), AddRecord(value));
      return false;
    };
    if (Json::parse(text, take, false).is_discarded() && status.ok()) {
      return Invalid("is not valid JSON after record ", number,
                     "; mend the array, or give JSON Lines");
    }
    return status;
  }

  absl::Status AddLines(const std::string& text) {
    int64_t number = 0;
    for (const absl::string_view line : absl::StrSplit(text, '\n')) {
      ++number;
      if (Trimmed({line.data(), line.size()}).empty()) continue;
      const absl::Status status = AddRecord(Json::parse(line.begin(), line.end(), nullptr, false));
      if (!status.ok()) return Locate(absl::StrCat("line ", number), status);
    }
    return absl::OkStatus();
  }

  absl::Status AddRecord(const Json& record) {
    if (!record.is_object()) {
      return Invalid("is not ", record.is_discarded() ? "valid JSON" : "a JSON object",
                     R"(; write one object a line, such as {"text": "..."})");
    }
    if (const Json& ids = Member(record, "input_ids"); !ids.is_null()) {
      return AddIds(ids, Member(record, "attention_mask"));
    }
    if (const Json& text = Member(record, "text"); text.is_string()) {
      return AddText(text.get_ref<const std::string&>());
    }
    if (record.contains("text")) {
      if (record.at("text").is_null()) return absl::OkStatus();  // An empty cell of a table.
      return Invalid("\"text\" must be a string, not of type ", record.at("text").type_name());
    }
    return Invalid(R"(has neither "text" nor "input_ids")",
                   record.empty() ? "" : " (it has " + Quoted(record.begin().key()) + ")",
                   "; put each document under one of these keys");
  }

  absl::Status AddIds(const Json& ids, const Json& mask) {
    if (!ids.is_array()) return Invalid("\"input_ids\" must be a list of token ids");
    if (!mask.is_null() && (!mask.is_array() || mask.size() != ids.size())) {
      return Invalid(R"("attention_mask" must be a list as long as "input_ids")");
    }
    const size_t start = corpus_.ids.size();
    for (size_t i = 0; i < ids.size(); ++i) {
      if (!mask.is_null() && (mask[i] == 0 || mask[i] == false)) continue;  // Padding.
      ASSIGN_OR_RETURN(const int32_t id, tokenizer::TokenId(ids[i]));
      corpus_.ids.push_back(id);
    }
    return CheckIds(start);
  }

  absl::Status AddText(const std::string& text) {
    if (Trimmed(text).empty()) return absl::OkStatus();
    if (!tokenizer_) {
      tokenizer_ = LoadTokenizer(model_dir_);
      RETURN_IF_ERROR(tokenizer_->status());
      corpus_.opening = (*tokenizer_)->prefix();
      for (const std::string& warning : (*tokenizer_)->warnings())
        corpus_.warnings.push_back(warning);
    }
    const size_t start = corpus_.ids.size();
    RETURN_IF_ERROR((*tokenizer_)->Encode(text, corpus_.ids));
    return CheckIds(start);
  }

  absl::Status CheckIds(size_t start) const {
    const auto largest = std::max_element(corpus_.ids.begin() + start, corpus_.ids.end());
    if (vocabulary_size_ == 0 || largest == corpus_.ids.end() || *largest < vocabulary_size_) {
      return absl::OkStatus();
    }
    return Invalid("token id ", *largest, " is outside the model's vocabulary of ",
                   vocabulary_size_, "; use the tokenizer that belongs to this model");
  }

  fs::path model_dir_;
  int64_t vocabulary_size_;
  Corpus& corpus_;
  std::optional<absl::StatusOr<tokenizer::Tokenizer>> tokenizer_;
};

}  // namespace

absl::StatusOr<tokenizer::Files> ReadTokenizerFiles(const fs::path& model_dir) {
  tokenizer::Files files;
  ASSIGN_OR_RETURN(files.tokenizer, ReadJsonIfPresent(model_dir / "tokenizer.json"));
  ASSIGN_OR_RETURN(files.tokenizer_config, ReadJsonIfPresent(model_dir / "tokenizer_config.json"));
  ASSIGN_OR_RETURN(files.special_tokens_map,
                   ReadJsonIfPresent(model_dir / "special_tokens_map.json"));
  ASSIGN_OR_RETURN(files.config, ReadJsonIfPresent(model_dir / "config.json"));
  return files;
}

absl::StatusOr<tokenizer::Tokenizer> LoadTokenizer(const fs::path& model_dir) {
  constexpr char kWayOut[] = "; tokenize the text yourself and give JSON Lines with \"input_ids\"";
  ASSIGN_OR_RETURN(const tokenizer::Files files, ReadTokenizerFiles(model_dir));
  if (files.tokenizer.is_null()) {
    return absl::NotFoundError(absl::StrCat(Shown(model_dir / "tokenizer.json"), ": is missing",
                                            kWayOut,
                                            ", or write it with AutoTokenizer's save_pretrained"));
  }
  absl::StatusOr<tokenizer::Tokenizer> result = tokenizer::Tokenizer::Parse(files);
  if (result.ok()) return result;
  return absl::Status(result.status().code(),
                      absl::StrCat("the tokenizer in ", Shown(model_dir), ": ",
                                   result.status().message(), kWayOut));
}

absl::StatusOr<Corpus> ReadCorpus(const fs::path& path, const fs::path& model_dir,
                                  int64_t vocabulary_size) {
  Corpus corpus;
  ASSIGN_OR_RETURN(const std::vector<fs::path> files, ListTextFiles(path, corpus));
  Reader reader(model_dir, vocabulary_size, corpus);
  for (const fs::path& file : files) RETURN_IF_ERROR(reader.AddFile(file));
  return corpus;
}

}  // namespace beacon::data
