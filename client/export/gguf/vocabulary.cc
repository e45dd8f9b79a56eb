#include "client/export/gguf/vocabulary.h"

#include <absl/container/flat_hash_map.h>
#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <optional>
#include <utility>

#include "client/data/corpus.h"
#include "client/export/files.h"
#include "client/export/gguf/generation.h"
#include "client/export/gguf/splitters.h"
#include "client/export/gguf/tokens.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

using tokenizer::Member;

// A merge's two parts with `separator` between them, for each merge in order.
std::vector<std::string> JoinMerges(const nlohmann::json& merges, const std::string& separator) {
  std::vector<std::string> joined;
  for (const nlohmann::json& merge : merges) {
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
std::vector<float> Scores(const Tokens& tokens, const nlohmann::json& merges) {
  absl::flat_hash_map<std::string, float> ranks;
  for (const std::string& piece : JoinMerges(merges, "")) ranks.try_emplace(piece, ranks.size());
  std::vector<float> scores;
  scores.reserve(tokens.texts.size());
  for (const std::string& text : tokens.texts) {
    scores.push_back(ranks.contains(text) ? -ranks.at(text) : -1e9f);
  }
  return scores;
}

// The token that has a role such as "bos", found where transformers looks for it.
std::optional<uint32_t> TokenOf(const std::string& role, const tokenizer::Files& files,
                                const tokenizer::Recipe& recipe, const Tokens& tokens) {
  const nlohmann::json class_defaults = recipe.rebuilt.value_or(nlohmann::json());
  std::vector sources = {&files.tokenizer_config, &files.special_tokens_map, &class_defaults};
  if (!files.tokenizer_config.contains("added_tokens_decoder")) std::swap(sources[0], sources[1]);
  for (const nlohmann::json* source : sources) {
    if (source->contains(role + "_token")) return tokens.Find(source->at(role + "_token"));
  }
  return std::nullopt;
}

// Gives the tokens with which the tokenizer ends a text. What it puts around a text shows in how it
// encodes one letter, and none.
absl::StatusOr<std::vector<uint32_t>> AddFraming(const tokenizer::Files& files,
                                                 const tokenizer::Recipe& recipe,
                                                 const Tokens& tokens, Keys& keys) {
  ASSIGN_OR_RETURN(tokenizer::Tokenizer encoder, tokenizer::Tokenizer::Parse(files));
  std::vector<int32_t> frame;
  std::vector<int32_t> letter;
  RETURN_IF_ERROR(encoder.Encode("", frame));
  RETURN_IF_ERROR(encoder.Encode("a", letter));
  const size_t before = std::ranges::mismatch(frame, letter).in1 - frame.begin();
  const size_t after = frame.size() - before;
  if (before > 1 || after > 1) return Invalid("it puts several tokens before or after a text");
  if (std::ranges::any_of(letter, [&](int32_t id) { return id >= std::ssize(tokens.texts); })) {
    return Invalid("it puts a token around each text that the embeddings have no row for");
  }
  keys.Add("tokenizer.ggml.add_bos_token", before == 1);
  keys.Add("tokenizer.ggml.add_eos_token", after == 1);
  keys.Add("tokenizer.ggml.add_space_prefix", tokens.texts.at(letter.at(before)).starts_with("▁"));

  for (const auto& [key, role] : {std::pair<std::string, std::string>{"bos", "bos"},
                                  {"unknown", "unk"},
                                  {"padding", "pad"}}) {
    std::optional<uint32_t> id = TokenOf(role, files, recipe, tokens);
    const nlohmann::json& configured = Configured(files, role + "_token_id");
    if (!id && configured.is_number_unsigned() && configured < tokens.texts.size()) id = configured;
    if (role == "bos" && before == 1) id = frame.front();
    if (id) keys.Add(absl::StrCat("tokenizer.ggml.", key, "_token_id"), *id);
  }
  std::vector<uint32_t> stops;
  if (after == 1) stops.push_back(frame.back());
  if (const auto eos = TokenOf("eos", files, recipe, tokens)) stops.push_back(*eos);
  return stops;
}

// llama.cpp takes a model whose name holds "phi-3" or "phi3" to have Phi-3's special tokens, and
// fails to load one that lacks any.
std::string SafeName(std::string name, const Tokens& tokens) {
  const auto has = [&](const char* text) { return tokens.Find(text).has_value(); };
  if (has("<unk>") && has("<s>") && has("</s>") && has("<|endoftext|>")) return name;
  for (const char* mark : {"phi-3", "phi3"}) {
    for (size_t at = 0; (at = absl::AsciiStrToLower(name).find(mark)) != std::string::npos;) {
      name.replace(at + 3, name[at + 3] == '-' ? 1 : 0, " ");
    }
  }
  return name;
}

absl::StatusOr<std::string> SplitterOf(const nlohmann::json& stages) {
  return NameOf({Member(stages, "pre_tokenizer"),
                 tokenizer::MemberOr(Member(stages, "model"), "ignore_merges", false)});
}

// Models such as SmolLM2 name GPT-2's class, but were trained with the splitter in their own file.
// transformers drops that splitter; llama.cpp's converter keeps it, and so does this.
absl::StatusOr<std::string> ChooseSplitter(const nlohmann::json& rebuilt,
                                           const nlohmann::json& stored) {
  ASSIGN_OR_RETURN(const std::string name, SplitterOf(rebuilt));
  const std::string own = name == "gpt-2" ? SplitterOf(stored).value_or("") : "";
  return own.empty() ? name : own;
}

absl::Status Add(const std::filesystem::path& model_dir, const std::string& name, int64_t rows,
                 Keys& keys, std::vector<std::string>& warnings) {
  ASSIGN_OR_RETURN(const tokenizer::Files files, data::ReadTokenizerFiles(model_dir));
  ASSIGN_OR_RETURN(const tokenizer::Recipe recipe, tokenizer::ResolveRecipe(files));
  const nlohmann::json& stages = recipe.rebuilt ? *recipe.rebuilt : files.tokenizer;
  ASSIGN_OR_RETURN(const std::string splitter, ChooseSplitter(stages, files.tokenizer));
  const bool is_sentence_piece = splitter.empty();
  ASSIGN_OR_RETURN(const Tokens tokens, ListTokens(files, recipe, rows, is_sentence_piece));
  if (is_sentence_piece && std::ranges::count(tokens.types, kByte) < 256) {
    return Invalid("it is neither byte-level nor has a token for each byte");
  }
  if (!tokens.left_out.empty()) {
    warnings.push_back("the file leaves out the tokens that have no row in the embeddings: " +
                       ListSome(tokens.left_out));
  }

  const nlohmann::json& merges = files.tokenizer.at("model").at("merges");
  keys.Add("general.name", SafeName(name, tokens));
  keys.Add("tokenizer.ggml.model", std::string(is_sentence_piece ? "llama" : "gpt2"));
  keys.Add("tokenizer.ggml.pre", is_sentence_piece ? "default" : splitter);
  keys.Add("tokenizer.ggml.tokens", tokens.texts);
  keys.Add("tokenizer.ggml.token_type", tokens.types);
  if (is_sentence_piece) {
    keys.Add("tokenizer.ggml.scores", Scores(tokens, merges));
  } else {
    keys.Add("tokenizer.ggml.merges", JoinMerges(merges, " "));
  }
  if (Member(Member(stages, "normalizer"), "type") == "NFC") {
    keys.Add("tokenizer.ggml.normalizer.nfc", true);
  }
  ASSIGN_OR_RETURN(const auto own_stops, AddFraming(files, recipe, tokens, keys));
  return AddGeneration(model_dir, files, tokens, own_stops, keys, warnings);
}

}  // namespace

absl::Status AddVocabulary(const std::filesystem::path& model_dir, const std::string& name,
                           int64_t rows, Keys& keys, std::vector<std::string>& warnings) {
  if (!std::filesystem::exists(model_dir / "tokenizer.json")) {
    return Invalid("a GGUF file holds its tokenizer, and in ", model_dir.string(),
                   " tokenizer.json is missing; copy the model's own there, or make it with ",
                   "transformers: AutoTokenizer.from_pretrained(folder).save_pretrained(folder)");
  }
  const absl::Status status =
      CatchExceptions([&] { return Add(model_dir, name, rows, keys, warnings); });
  if (status.ok()) return absl::OkStatus();
  return Invalid("GGUF cannot hold the tokenizer in ", model_dir.string(), ": ", status.message(),
                 "; use --format compressed-tensors");
}

}  // namespace beacon::gguf
