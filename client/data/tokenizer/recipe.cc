#include "client/data/tokenizer/recipe.h"

#include <absl/container/flat_hash_map.h>
#include <absl/strings/numbers.h>

#include <algorithm>
#include <array>
#include <map>
#include <utility>

#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::tokenizer {
namespace {

constexpr char kPlainClass[] = "TokenizersBackend";  // Takes tokenizer.json as it is.

// For each class: what it puts in place of tokenizer.json's stages, and its default special tokens.
constexpr char kClasses[] = R"json({
  "GPT2Tokenizer": {
    "pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": false},
    "unk_token": "<|endoftext|>", "bos_token": "<|endoftext|>", "eos_token": "<|endoftext|>"},
  "Qwen2Tokenizer": {
    "normalizer": {"type": "NFC"},
    "pre_tokenizer": {"type": "Sequence", "pretokenizers": [
      {"type": "Split", "behavior": "Isolated", "pattern": {"Regex":
        "(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\\r\\n\\p{L}\\p{N}]?\\p{L}+|\\p{N}| ?[^\\s\\p{L}\\p{N}]+[\\r\\n]*|\\s*[\\r\\n]+|\\s+(?!\\S)|\\s+"}},
      {"type": "ByteLevel", "add_prefix_space": false, "use_regex": false}]},
    "unk_token": "<|endoftext|>", "eos_token": "<|endoftext|>", "pad_token": "<|endoftext|>"},
  "LlamaTokenizer": {
    "pre_tokenizer": {"type": "Metaspace", "replacement": "▁", "split": false},
    "model": {"byte_fallback": true},
    "unk_token": "<unk>", "bos_token": "<s>", "eos_token": "</s>"},
  "Qwen3_5Tokenizer": {
    "normalizer": {"type": "NFC"},
    "pre_tokenizer": {"type": "Sequence", "pretokenizers": [
      {"type": "Split", "behavior": "Isolated", "pattern": {"Regex":
        "(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\\r\\n\\p{L}\\p{N}]?[\\p{L}\\p{M}]+|\\p{N}| ?[^\\s\\p{L}\\p{M}\\p{N}]+[\\r\\n]*|\\s*[\\r\\n]+|\\s+(?!\\S)|\\s+"}},
      {"type": "ByteLevel", "add_prefix_space": false, "use_regex": false}]},
    "unk_token": "<|endoftext|>", "eos_token": "<|endoftext|>", "pad_token": "<|endoftext|>"},
  "CodeLlamaTokenizer": {
    "pre_tokenizer": {"type": "Metaspace", "replacement": "▁", "split": false},
    "model": {"byte_fallback": true, "fuse_unk": true, "unk_token": "<unk>"},
    "add_bos_token": true,
    "unk_token": "<unk>", "bos_token": "<s>", "eos_token": "</s>",
    "prefix_token": "▁<PRE>", "middle_token": "▁<MID>", "suffix_token": "▁<SUF>",
    "eot_token": "▁<EOT>", "fill_token": "<FILL_ME>"},
  "GemmaTokenizer": {
    "normalizer": {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
    "model": {"byte_fallback": true, "fuse_unk": true, "unk_token": "<unk>"},
    "unk_token": "<unk>", "bos_token": "<bos>", "eos_token": "<eos>", "pad_token": "<pad>",
    "mask_token": "<mask>"}
})json";

// The class that transformers has for a model type, and whether it takes that even where a folder
// names another.
struct Registration {
  std::string_view type_prefix;
  const char* name;
  bool binding;
};
constexpr auto kRegistrations = std::to_array<Registration>({
    {"mistral", kPlainClass, true},
    {"ministral", kPlainClass, true},
    {"mixtral", kPlainClass, true},
    {"phi3", kPlainClass, true},
    {"granite", kPlainClass, true},
    {"olmo2", kPlainClass, true},
    {"olmo3", kPlainClass, true},
    {"glm4", kPlainClass, true},
    {"deepseek_v", kPlainClass, true},
    {"qwen2_", "Qwen2Tokenizer", false},
    {"qwen2", "Qwen2Tokenizer", true},
    {"qwen3_5", "Qwen3_5Tokenizer", false},
    {"qwen3", "Qwen2Tokenizer", false},
    {"gemma4", kPlainClass, false},
    {"gemma", "GemmaTokenizer", false},
    {"", kPlainClass, false},
});

std::string ClassName(const Files& files) {
  const auto model_type = MemberOr<std::string>(files.config, "model_type", "");
  const Registration& usual = *std::ranges::find_if(
      kRegistrations, [&](const auto& entry) { return model_type.starts_with(entry.type_prefix); });
  if (usual.binding) return usual.name;
  std::string name = MemberOr(files.tokenizer_config, "tokenizer_class",
                              MemberOr<std::string>(files.config, "tokenizer_class", usual.name));
  if (name.ends_with("Fast")) name.resize(name.size() - 4);
  return name == "PreTrainedTokenizer" || name == "PythonBackend" ? kPlainClass : name;
}

absl::StatusOr<Json> DescribeClass(const std::string& name, const Json& config) {
  const Json classes = Json::parse(kClasses);
  if (!classes.contains(name)) return Unsupported("the tokenizer_class", name);
  Json description = classes.at(name);
  const bool prefix = MemberOr(config, "add_prefix_space", name.ends_with("LlamaTokenizer"));
  Json& splitter = description["pre_tokenizer"];
  if (name == "GPT2Tokenizer") splitter["add_prefix_space"] = prefix;
  if (name.starts_with("Qwen")) splitter["pretokenizers"][1]["add_prefix_space"] = prefix;
  if (name.ends_with("LlamaTokenizer")) {
    const bool legacy = name == "LlamaTokenizer" && MemberOr(config, "legacy", false);
    splitter["prepend_scheme"] = !prefix ? "never" : legacy ? "always" : "first";
  }
  return description;
}

AddedToken ParseToken(const Json& spec, bool special) {
  if (spec.is_string()) return {.content = spec.get<std::string>()};
  return {.content = spec.at("content").get<std::string>(),
          .single_word = MemberOr(spec, "single_word", false),
          .lstrip = MemberOr(spec, "lstrip", false),
          .rstrip = MemberOr(spec, "rstrip", false),
          .normalized = MemberOr(spec, "normalized", !MemberOr(spec, "special", special))};
}

// The tokens that the configs name, as bos_token does, in the order in which they get new ids.
std::vector<std::pair<std::string, AddedToken>> NamedTokens(const Files& files,
                                                            const Json& defaults) {
  std::vector<const Json*> sources = {&files.tokenizer_config, &defaults};
  if (!files.tokenizer_config.contains("added_tokens_decoder")) {
    sources.insert(sources.begin(), &files.special_tokens_map);
  }
  std::vector<std::string> keys = {"bos_token", "eos_token", "unk_token", "sep_token",
                                   "pad_token", "cls_token", "mask_token"};
  for (const auto& item : files.tokenizer_config.items()) {
    if (item.key().ends_with("_token")) keys.push_back(item.key());
  }
  for (const char* key :
       {"prefix_token", "middle_token", "suffix_token", "eot_token", "fill_token"}) {
    if (defaults.contains(key)) keys.emplace_back(key);
  }
  keys.insert(keys.end(), {"extra_special_tokens", "additional_special_tokens"});

  std::vector<std::pair<std::string, AddedToken>> tokens;
  const auto add = [&tokens](const std::string& name, const Json& spec) {
    if (spec.is_string() || spec.contains("content"))
      tokens.emplace_back(name, ParseToken(spec, true));
  };
  for (const std::string& key : keys) {
    const auto source = std::find_if(sources.begin(), sources.end(),
                                     [&key](const Json* file) { return file->contains(key); });
    if (source == sources.end()) continue;
    if (const Json& value = (*source)->at(key); key.ends_with("_tokens")) {
      for (const auto& item : value.items()) add(item.key(), item.value());
    } else {
      add(key, value);
    }
  }
  return tokens;
}

absl::StatusOr<std::vector<AddedToken>> ListAddedTokens(const Files& files, const Recipe& recipe) {
  std::vector<AddedToken> tokens;
  absl::flat_hash_map<std::string, size_t> places;
  const auto add = [&](const AddedToken& token, bool replace) {
    if (token.content.empty()) return;
    const auto [place, is_new] = places.try_emplace(token.content, tokens.size());
    if (is_new) tokens.push_back(token);
    if (replace) tokens[place->second] = token;
  };
  const Json& in_config = Member(files.tokenizer_config, "added_tokens_decoder");
  std::map<int32_t, AddedToken> by_id;
  for (const Json& spec : Member(files.tokenizer, "added_tokens")) {
    ASSIGN_OR_RETURN(const int32_t id, TokenId(spec.at("id")));
    if (!recipe.rebuilt) add(ParseToken(spec, false), true);
    if (in_config.is_null()) by_id[id] = ParseToken(spec, false);
  }
  for (const auto& item : in_config.items()) {
    int32_t id = 0;
    if (!absl::SimpleAtoi(item.key(), &id)) {
      return Invalid("added_tokens_decoder has ", Quoted(item.key()), " where an id belongs");
    }
    by_id[id] = ParseToken(item.value(), false);
  }
  for (const auto& [id, token] : by_id) add(token, true);
  for (const auto& [name, token] : NamedTokens(files, recipe.rebuilt.value_or(Json()))) {
    add(token, false);
  }
  return tokens;
}

}  // namespace

absl::StatusOr<Recipe> ResolveRecipe(const Files& files) {
  if (MemberOr(files.tokenizer_config, "split_special_tokens", false)) {
    return Unsupported("the option", "split_special_tokens");
  }
  Recipe recipe;
  const std::string name = ClassName(files);
  const Json& vocabulary = Member(Member(files.tokenizer, "model"), "vocab");
  if (name == "LlamaTokenizer" && vocabulary.contains("Ġ") && !vocabulary.contains("▁")) {
    // That class would drop every space, and calibrate on text that the model never saw.
    recipe.warnings.emplace_back(
        "tokenizer_config.json names LlamaTokenizer, which cannot write this byte-level "
        "vocabulary's spaces; tokenizer.json is used as it is");
  } else if (name != kPlainClass) {
    ASSIGN_OR_RETURN(recipe.rebuilt, DescribeClass(name, files.tokenizer_config));
  }
  ASSIGN_OR_RETURN(recipe.added_tokens, ListAddedTokens(files, recipe));
  for (const auto& [key, token] : NamedTokens(files, recipe.rebuilt.value_or(Json()))) {
    if (key.ends_with("_token")) recipe.named_tokens[key] = token.content;
  }
  return recipe;
}

}  // namespace beacon::tokenizer
