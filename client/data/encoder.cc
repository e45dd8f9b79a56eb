#include "client/data/encoder.h"

#include <absl/strings/str_join.h>

#include <algorithm>
#include <span>
#include <utility>

#include "client/data/files.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;
using tokenizer::Json;
using tokenizer::Member;

absl::StatusOr<tokenizer::Tokenizer> ParseTokenizer(const tokenizer::Files& files,
                                                    const fs::path& model_dir) {
  constexpr char kWayOut[] = "; tokenize the text yourself and give JSON Lines with \"input_ids\"";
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

std::string AsParagraphs(const std::string& chat) {
  std::vector<std::string> paragraphs;
  const Json parsed = Json::parse(chat);
  for (const Json& message : parsed.at("messages")) {
    // A string, or a list of parts. The loop takes a string as a list of itself.
    for (const Json& part : Member(message, "content")) {
      const Json& text = part.is_string() ? part : Member(part, "text");
      if (text.is_string()) paragraphs.push_back(text);
    }
  }
  return absl::StrJoin(paragraphs, "\n\n");
}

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
  ASSIGN_OR_RETURN(const tokenizer::Files files, ReadTokenizerFiles(model_dir));
  return ParseTokenizer(files, model_dir);
}

absl::StatusOr<Encoder> Encoder::Load(const fs::path& model_dir, const ChatOptions& options) {
  Encoder encoder;
  encoder.options_ = options;
  ASSIGN_OR_RETURN(const tokenizer::Files files, ReadTokenizerFiles(model_dir));
  ASSIGN_OR_RETURN(encoder.tokenizer_, ParseTokenizer(files, model_dir));
  ASSIGN_OR_RETURN(encoder.templates_, ReadChatTemplates(model_dir, files.tokenizer_config));
  encoder.opening_ = encoder.tokenizer_.prefix();
  // By name, not by output: some models call the token that starts each turn their BOS.
  const auto& tokens = encoder.tokenizer_.named_tokens();
  if (encoder.opening_.empty() && encoder.has_template() && tokens.contains("bos_token") &&
      encoder.templates_.at("default").find("bos_token") != std::string::npos) {
    RETURN_IF_ERROR(encoder.tokenizer_.EncodeBare(tokens.at("bos_token"), encoder.opening_));
  }
  return encoder;
}

bool Encoder::used_date() const {
  return renderer_ && std::ranges::any_of(templates_, [](const auto& entry) {
           return entry.second.find("strftime_now") != std::string::npos;
         });
}

absl::Status Encoder::AddText(std::string_view text, std::vector<int32_t>& ids) {
  const size_t start = ids.size();
  RETURN_IF_ERROR(tokenizer_.EncodeBare(text, ids));
  const size_t size = opening_.size();
  size_t end = start;  // Of the openings that the text begins with.
  while (size > 0 && end + size <= ids.size() &&
         std::ranges::equal(opening_, std::span(ids).subspan(end, size))) {
    end += size;
  }
  if (end > start) {
    ids.erase(ids.begin() + start + size, ids.begin() + end);
    return absl::OkStatus();
  }
  ids.insert(ids.begin() + start, tokenizer_.prefix().begin(), tokenizer_.prefix().end());
  ids.insert(ids.end(), tokenizer_.suffix().begin(), tokenizer_.suffix().end());
  return absl::OkStatus();
}

absl::Status Encoder::AddChat(const std::string& chat, std::vector<int32_t>& ids) {
  if (!has_template()) return AddText(AsParagraphs(chat), ids);
  if (!renderer_) {
    ASSIGN_OR_RETURN(renderer_,
                     ChatRenderer::Start(templates_, tokenizer_.named_tokens(), options_));
  }
  ASSIGN_OR_RETURN(const std::string text, renderer_->Render(chat));
  return tokenizer_.EncodeBare(text, ids);
}

}  // namespace beacon::data
