#include "client/export/gguf/vocabulary.h"

#include <absl/container/flat_hash_map.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <map>
#include <optional>
#include <utility>

#include "client/checkpoint/file.h"
#include "client/data/corpus.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

using tokenizer::Json;
using tokenizer::Member;
using tokenizer::MemberOr;

enum TokenType : int32_t { kNormal = 1, kUnknown, kControl, kUserDefined, kUnused, kByte };

struct Tokens {
  std::vector<std::string> texts;
  std::vector<int32_t> types;

  std::optional<uint32_t> Find(const Json& token) const {
    const Json& text = token.is_object() ? Member(token, "content") : token;
    const auto found =
        text.is_string() ? std::ranges::find(texts, text.get<std::string>()) : texts.end();
    return found == texts.end() ? std::nullopt : std::optional<uint32_t>(found - texts.begin());
  }
};

// llama.cpp's name for a byte-level pre-tokenizer; empty for a tokenizer that has none.
absl::StatusOr<std::string> SplitterName(const Json& pre_tokenizer) {
  const auto words = [](const char* digits) {
    return absl::StrCat(R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|)", digits,
                        R"(| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)");
  };
  constexpr char kTekken[] =
      R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|)"
      R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|)"
      R"(\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+)";
  const std::map<std::vector<std::string>, std::string> names = {
      {{}, ""},
      {{"Metaspace"}, ""},
      {{"words"}, "gpt-2"},
      {{"each digit", "words"}, "smollm"},
      {{words(R"(\p{N}{1,3})"), "ByteLevel"}, "llama-bpe"},
      {{words(R"(\p{N})"), "ByteLevel"}, "qwen2"},
      {{kTekken, "ByteLevel"}, "tekken"}};

  ASSIGN_OR_RETURN(const auto steps, tokenizer::Steps(pre_tokenizer, "pretokenizers"));
  std::vector<std::string> described;
  for (const Json* step : steps) {
    std::string text = step->at("type");
    if (text == "Split") text = MemberOr(step->at("pattern"), "Regex", text);
    if (text == "Digits" && MemberOr(*step, "individual_digits", false)) text = "each digit";
    if (text == "ByteLevel" && MemberOr(*step, "add_prefix_space", false)) text = "prefix";
    if (text == "ByteLevel" && MemberOr(*step, "use_regex", true)) text = "words";
    described.push_back(text);
  }
  if (names.contains(described)) return names.at(described);
  return Invalid("llama.cpp has no name for its pre_tokenizer");
}

absl::StatusOr<Tokens> ListTokens(const tokenizer::Files& files, int64_t rows, bool has_bytes) {
  Tokens tokens{std::vector<std::string>(rows), std::vector<int32_t>(rows, kUnused)};
  for (int64_t id = 0; id < rows; ++id) tokens.texts[id] = absl::StrCat("[PAD", id, "]");
  const auto put = [&](int64_t id, const std::string& text, TokenType type) {
    if (id < 0 || id >= rows)
      return Invalid("it has the id ", id, ", and the model ", rows, " rows");
    // llama.cpp cuts a token at a NUL, and aborts if two are then equal. Bytes can spell it
    // instead.
    if (text.find('\0') != std::string::npos) return absl::OkStatus();
    tokens.texts[id] = text;
    tokens.types[id] = type;
    return absl::OkStatus();
  };
  const auto put_added = [&](int64_t id, const Json& token) {
    return put(id, token.at("content"),
               MemberOr(token, "special", false) ? kControl : kUserDefined);
  };
  const Json& model = files.tokenizer.at("model");
  for (const auto& [text, id] : model.at("vocab").items()) {
    const bool is_byte = has_bytes && text.size() == 6 && text.starts_with("<0x") && text[5] == '>';
    RETURN_IF_ERROR(put(id, text, is_byte ? kByte : kNormal));
  }
  for (const Json& token : Member(files.tokenizer, "added_tokens")) {
    RETURN_IF_ERROR(put_added(token.at("id"), token));
  }
  for (const auto& [id, token] : Member(files.tokenizer_config, "added_tokens_decoder").items()) {
    RETURN_IF_ERROR(put_added(std::stoll(id), token));
  }
  if (const auto unknown = tokens.Find(Member(model, "unk_token")); unknown && has_bytes) {
    tokens.types[*unknown] = kUnknown;
  }
  return tokens;
}

// A merge's two parts with `separator` between them, for each merge in order.
std::vector<std::string> JoinMerges(const Json& merges, const std::string& separator) {
  std::vector<std::string> joined;
  for (const Json& merge : merges) {
    std::pair<std::string, std::string> parts;
    if (merge.is_string()) {
      parts = absl::StrSplit(merge.get_ref<const std::string&>(), ' ');
    } else {
      parts = {merge.at(0), merge.at(1)};
    }
    joined.push_back(parts.first + separator + parts.second);
  }
  return joined;
}

// llama.cpp's SentencePiece joins the pair whose result scores highest: the earliest merge.
std::vector<float> Scores(const Tokens& tokens, const Json& merges) {
  absl::flat_hash_map<std::string, float> ranks;
  for (const std::string& piece : JoinMerges(merges, "")) ranks.try_emplace(piece, ranks.size());
  std::vector<float> scores;
  scores.reserve(tokens.texts.size());
  for (const std::string& text : tokens.texts) {
    scores.push_back(ranks.contains(text) ? -ranks.at(text) : -1e9f);
  }
  return scores;
}

// What the tokenizer puts around a text shows in how it encodes one letter, and none.
absl::Status AddFraming(const tokenizer::Files& files, const Tokens& tokens, Keys& keys) {
  ASSIGN_OR_RETURN(tokenizer::Tokenizer encoder, tokenizer::Tokenizer::Parse(files));
  std::vector<int32_t> frame;
  std::vector<int32_t> letter;
  RETURN_IF_ERROR(encoder.Encode("", frame));
  RETURN_IF_ERROR(encoder.Encode("a", letter));
  const size_t before = std::ranges::mismatch(frame, letter).in1 - frame.begin();
  const size_t after = frame.size() - before;
  if (before > 1 || after > 1) return Invalid("it puts several tokens before or after a text");
  keys.Add("tokenizer.ggml.add_bos_token", before == 1);
  keys.Add("tokenizer.ggml.add_eos_token", after == 1);
  keys.Add("tokenizer.ggml.add_space_prefix", tokens.texts.at(letter.at(before)).starts_with("▁"));

  const auto add_id = [&](const char* key, const std::string& role, const int32_t* framing) {
    // The model's config says where generation stops; of several ids, the tokenizer picks one.
    const Json& configured = Member(files.config, role + "_token_id");
    std::optional<uint32_t> id = tokens.Find(Member(files.tokenizer_config, role + "_token"));
    if (configured.is_number_unsigned()) id = configured;
    if (!id && configured.is_array() && !configured.empty()) id = configured.front();
    if (framing != nullptr) id = *framing;
    if (id && *id < tokens.texts.size())
      keys.Add(absl::StrCat("tokenizer.ggml.", key, "_token_id"), *id);
  };
  add_id("bos", "bos", before == 1 ? &frame.front() : nullptr);
  add_id("eos", "eos", after == 1 ? &frame.back() : nullptr);
  add_id("unknown", "unk", nullptr);
  add_id("padding", "pad", nullptr);
  return absl::OkStatus();
}

absl::Status AddChatTemplate(const std::filesystem::path& model_dir, const Json& config,
                             Keys& keys) {
  const std::string key = "tokenizer.chat_template";
  const Json& listed = Member(config, "chat_template");
  if (const auto path = model_dir / "chat_template.jinja"; std::filesystem::exists(path)) {
    ASSIGN_OR_RETURN(const auto file, File::Open(path));
    ASSIGN_OR_RETURN(const std::string text, file->ReadText(0, file->size()));
    keys.Add(key, text);
  } else if (listed.is_string()) {
    keys.Add(key, listed.get<std::string>());
  } else {
    for (const Json& named : listed) {
      const std::string name = named.at("name");
      keys.Add(name == "default" ? key : absl::StrCat(key, ".", name),
               named.at("template").get<std::string>());
    }
  }
  return absl::OkStatus();
}

absl::Status Add(const std::filesystem::path& model_dir, int64_t rows, Keys& keys) {
  ASSIGN_OR_RETURN(const tokenizer::Files files, data::ReadTokenizerFiles(model_dir));
  if (files.tokenizer.is_null()) return Invalid("tokenizer.json is missing");
  ASSIGN_OR_RETURN(const tokenizer::Recipe recipe, tokenizer::ResolveRecipe(files));
  const Json& stages = recipe.rebuilt ? *recipe.rebuilt : files.tokenizer;
  ASSIGN_OR_RETURN(const std::string splitter, SplitterName(Member(stages, "pre_tokenizer")));
  const bool is_sentence_piece = splitter.empty();
  ASSIGN_OR_RETURN(const Tokens tokens, ListTokens(files, rows, is_sentence_piece));
  if (is_sentence_piece && std::ranges::count(tokens.types, kByte) < 256) {
    return Invalid("it is neither byte-level nor has a token for each byte");
  }

  const Json& merges = files.tokenizer.at("model").at("merges");
  keys.Add("tokenizer.ggml.model", std::string(is_sentence_piece ? "llama" : "gpt2"));
  keys.Add("tokenizer.ggml.pre", is_sentence_piece ? "default" : splitter);
  keys.Add("tokenizer.ggml.tokens", tokens.texts);
  keys.Add("tokenizer.ggml.token_type", tokens.types);
  if (is_sentence_piece) {
    keys.Add("tokenizer.ggml.scores", Scores(tokens, merges));
  } else {
    keys.Add("tokenizer.ggml.merges", JoinMerges(merges, " "));
  }
  if (Member(Member(stages, "normalizer"), "type") == "NFC")
    keys.Add("tokenizer.ggml.normalizer.nfc", true);
  RETURN_IF_ERROR(AddFraming(files, tokens, keys));
  return AddChatTemplate(model_dir, files.tokenizer_config, keys);
}

}  // namespace

absl::Status AddVocabulary(const std::filesystem::path& model_dir, int64_t rows, Keys& keys) {
  const absl::Status status = CatchExceptions([&] { return Add(model_dir, rows, keys); });
  if (status.ok()) return absl::OkStatus();
  return Invalid("GGUF cannot hold the tokenizer in ", model_dir.string(), ": ", status.message(),
                 "; use --format compressed-tensors");
}

}  // namespace beacon::gguf
