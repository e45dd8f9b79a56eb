#include "client/data/tokenizer/tokenizer.h"

#include <optional>
#include <utility>

#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {
namespace {

constexpr size_t kMaxAddedTokenBytes = 1024;
constexpr size_t kMaxTemplateIds = 1024;

}  // namespace

absl::StatusOr<Tokenizer> Tokenizer::Parse(const Files& files) {
  Tokenizer tokenizer;
  try {
    RETURN_IF_ERROR(tokenizer.Read(files));
  } catch (const Json::exception& error) {
    return Invalid("a field is missing or has the wrong type: ", JsonProblem(error));
  }
  return tokenizer;
}

absl::Status Tokenizer::Read(const Files& files) {
  ASSIGN_OR_RETURN(Recipe recipe, ResolveRecipe(files));
  const Json& stages = recipe.rebuilt ? *recipe.rebuilt : files.tokenizer;
  ASSIGN_OR_RETURN(bpe_, Bpe::Parse(files.tokenizer.at("model"), Member(stages, "model")));
  ASSIGN_OR_RETURN(normalizer_, Normalizer::Parse(Member(stages, "normalizer")));
  ASSIGN_OR_RETURN(pre_tokenizer_, PreTokenizer::Parse(Member(stages, "pre_tokenizer")));

  ASSIGN_OR_RETURN(const std::vector<const Json*> processors,
                   Steps(Member(files.tokenizer, "post_processor"), "processors"));
  for (const Json* processor : processors) {
    const auto type = processor->at("type").get<std::string>();
    if (type == "ByteLevel") continue;  // It changes only offsets.
    if (type != "TemplateProcessing") return Unsupported("the post-processor", type);
    RETURN_IF_ERROR(ReadTemplate(*processor));
  }

  // The ids written beside added tokens are not binding: the library counts on from the vocabulary.
  int32_t next_id = bpe_.size();
  for (AddedToken& token : recipe.added_tokens) {
    if (token.content.size() > kMaxAddedTokenBytes) {
      return Invalid("the added token ", Quoted(token.content), " is longer than ",
                     kMaxAddedTokenBytes, " bytes");
    }
    const std::optional<int32_t> known = bpe_.Find(token.content);
    token.id = known ? *known : next_id++;
    std::string storage;
    if (token.normalized) token.content = std::string(normalizer_.Apply(token.content, storage));
    AddedTokens& tokens = token.normalized ? normalized_tokens_ : raw_tokens_;
    tokens.Add(std::move(token));
  }
  named_tokens_ = std::move(recipe.named_tokens);
  warnings_ = std::move(recipe.warnings);
  if (!MemberOr(stages, "add_bos_token", false)) return absl::OkStatus();
  // Such a class drops the post-processor of tokenizer.json.
  prefix_.clear();
  suffix_.clear();
  return named_tokens_.contains("bos_token") ? EncodeBare(named_tokens_["bos_token"], prefix_)
                                             : absl::OkStatus();
}

absl::Status Tokenizer::ReadTemplate(const Json& processor) {
  std::vector<int32_t> before;
  int texts = 0;
  for (const Json& item : processor.at("single")) {
    if (item.contains("Sequence")) {
      ++texts;
      continue;
    }
    const auto name = item.at("SpecialToken").at("id").get<std::string>();
    for (const Json& value : processor.at("special_tokens").at(name).at("ids")) {
      ASSIGN_OR_RETURN(const int32_t id, TokenId(value));
      (texts == 0 ? before : suffix_).push_back(id);
      if (before.size() + suffix_.size() > kMaxTemplateIds) {
        return Invalid("the post-processor adds more than ", kMaxTemplateIds, " tokens");
      }
    }
  }
  if (texts != 1) return Invalid("the post-processor's template holds the text ", texts, " times");
  prefix_.insert(prefix_.begin(), before.begin(), before.end());
  return absl::OkStatus();
}

absl::Status Tokenizer::Encode(std::string_view text, std::vector<int32_t>& ids) {
  ids.insert(ids.end(), prefix_.begin(), prefix_.end());
  RETURN_IF_ERROR(EncodeBare(text, ids));
  ids.insert(ids.end(), suffix_.begin(), suffix_.end());
  return absl::OkStatus();
}

absl::Status Tokenizer::EncodeBare(std::string_view text, std::vector<int32_t>& ids) {
  const PieceSink split = pre_tokenizer_.Into([&](const Piece& word) {
    bpe_.Encode(word.text, cache_, ids);
    return absl::OkStatus();
  });
  const PieceSink normalize = [&](const Piece& piece) {
    std::string storage;
    const Piece normal = {normalizer_.Apply(piece.text, storage), piece.starts_document};
    return normalized_tokens_.Extract(normal, ids, split);
  };
  return raw_tokens_.Extract({text, true}, ids, normalize);
}

}  // namespace beacon::tokenizer
