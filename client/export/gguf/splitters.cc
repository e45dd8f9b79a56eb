#include "client/export/gguf/splitters.h"

#include <absl/strings/str_replace.h>

#include <algorithm>
#include <vector>

#include "client/data/tokenizer/spec.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

using tokenizer::MemberOr;

// A step is one of these, or the regular expression of a Split.
constexpr char kEachDigit[] = "each digit";
constexpr char kGpt2Words[] = "GPT-2's words, as bytes";
constexpr char kBytes[] = "bytes";

struct Known {
  std::vector<std::string> names;  // We write the first; llama.cpp splits alike for the others.
  std::vector<std::string> steps;
  bool ignore_merges = false;
};

// The expressions are those of the models' own tokenizer.json files.
std::vector<Known> KnownSplitters() {
  const std::string ending = R"((?i:'s|'t|'re|'ve|'m|'ll|'d))";
  const std::string spaces = R"(|\s*[\r\n]+|\s+(?!\S)|\s+)";
  const auto words = [&](const char* digits) {
    return absl::StrCat(ending, R"(|[^\r\n\p{L}\p{N}]?\p{L}+|)", digits,
                        R"(| ?[^\s\p{L}\p{N}]+[\r\n]*)", spaces);
  };
  const auto cased_words = [&](const std::string& after, const char* digits) {
    const std::string upper = R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}])";
    const std::string lower = R"([\p{Ll}\p{Lm}\p{Lo}\p{M}])";
    return absl::StrCat(upper, "*", lower, "+", after, "|", upper, "+", lower, "*", after, "|",
                        digits, R"(| ?[^\s\p{L}\p{N}]+[\r\n/]*)", spaces);
  };
  const std::string marked_words = absl::StrCat(
      ending, R"(|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*)", spaces);
  const std::string deepseek_words =
      absl::StrCat(R"re([!"#$%&'()*+,\-./:;<=>?@\[\\\]^_`{|}~][A-Za-z]+|)re",
                   R"([^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+| ?[\p{P}\p{S}]+[\r\n]*)", spaces);
  constexpr char kDigit[] = R"(\p{N})";
  constexpr char kThreeDigits[] = R"(\p{N}{1,3})";
  return {
      {{"gpt-2", "phi-2", "olmo", "mpt"}, {kGpt2Words}},
      {{"smollm", "refact", "starcoder"}, {kEachDigit, kGpt2Words}},
      {{"llama-bpe", "llama3", "llama-v3", "pixtral", "glm4"}, {words(kThreeDigits), kBytes}, true},
      {{"dbrx", "smaug-bpe", "chatglm-bpe"}, {words(kThreeDigits), kBytes}},
      {{"qwen2", "deepseek-r1-qwen"}, {words(kDigit), kBytes}},
      {{"qwen35"}, {marked_words, kBytes}},
      {{"tekken"}, {cased_words("", kDigit), kBytes}, true},
      {{"gpt-4o"}, {cased_words(ending + "?", kThreeDigits), kBytes}},
      {{"deepseek-v3"}, {kThreeDigits, "[一-龥぀-ゟ゠-ヿ]+", deepseek_words, kBytes}},
  };
}

// Empty for a step that leaves SentencePiece's text whole.
std::string Describe(const nlohmann::json& step) {
  std::string type = step.at("type");
  if (type == "Metaspace") return "";
  if (type == "Digits" && MemberOr(step, "individual_digits", false)) return kEachDigit;
  if (type == "ByteLevel" && !MemberOr(step, "add_prefix_space", false)) {
    return MemberOr(step, "use_regex", true) ? kGpt2Words : kBytes;
  }
  if (type != "Split") return type;
  // Gemma splits at spaces, once its normalizer has replaced them all.
  if (tokenizer::Member(step.at("pattern"), "String") == " ") return "";
  if (step.at("behavior") != (MemberOr(step, "invert", false) ? "Removed" : "Isolated"))
    return type;
  return absl::StrReplaceAll(MemberOr(step.at("pattern"), "Regex", type),
                             {{"\r", "\\r"}, {"\n", "\\n"}});
}

nlohmann::json Build(const std::string& step) {
  if (step == kEachDigit) return {{"type", "Digits"}, {"individual_digits", true}};
  if (step == kGpt2Words || step == kBytes) {
    return {{"type", "ByteLevel"},
            {"add_prefix_space", false},
            {"trim_offsets", true},
            {"use_regex", step == kGpt2Words}};
  }
  return {{"type", "Split"},
          {"pattern", {{"Regex", step}}},
          {"behavior", "Isolated"},
          {"invert", false}};
}

}  // namespace

absl::StatusOr<std::string> NameOf(const Splitter& splitter) {
  ASSIGN_OR_RETURN(const auto steps, tokenizer::Steps(splitter.pre_tokenizer, "pretokenizers"));
  std::vector<std::string> described;
  for (const nlohmann::json* step : steps) {
    if (std::string text = Describe(*step); !text.empty()) described.push_back(std::move(text));
  }
  if (described.empty()) return "";
  // ignore_merges matters only for the rare words that merging does not reach, so it breaks ties.
  std::string name;
  for (const Known& known : KnownSplitters()) {
    if (known.steps != described) continue;
    if (name.empty() || known.ignore_merges == splitter.ignore_merges) name = known.names.front();
  }
  if (name.empty()) return Invalid("llama.cpp has no name for its pre_tokenizer");
  return name;
}

std::optional<Splitter> SplitterNamed(const std::string& name) {
  for (const Known& known : KnownSplitters()) {
    if (std::ranges::find(known.names, name) == known.names.end()) continue;
    Splitter splitter{{{"type", "Sequence"}}, known.ignore_merges};
    for (const std::string& step : known.steps) {
      splitter.pre_tokenizer["pretokenizers"].push_back(Build(step));
    }
    return splitter;
  }
  return std::nullopt;
}

}  // namespace beacon::gguf
