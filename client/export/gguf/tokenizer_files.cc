#include "client/export/gguf/tokenizer_files.h"

#include <absl/container/flat_hash_map.h>
#include <absl/strings/ascii.h>

#include <algorithm>
#include <cmath>
#include <string_view>
#include <tuple>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/data/tokenizer/spec.h"
#include "client/export/gguf/generation.h"
#include "client/export/gguf/splitters.h"
#include "client/export/gguf/tokens.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

using nlohmann::json;

// Finding a piece's merges takes time in the square of its length. Real ones are under 100 bytes.
constexpr size_t kMaxPieceBytes = 1024;

const json& Key(const json& keys, const std::string& name) {
  return tokenizer::Member(keys, "tokenizer.ggml." + name);
}

bool Flag(const json& keys, const std::string& name, bool fallback) {
  return tokenizer::MemberOr(keys, "tokenizer.ggml." + name, fallback);
}

// Null if no token has the role.
json IdOf(const json& keys, const std::string& role) {
  const json& id = Key(keys, role + "_token_id");
  return id.is_number_unsigned() && id < Key(keys, "tokens").size() ? id : json();
}

json TextOf(const json& keys, const std::string& role) {
  const json id = IdOf(keys, role);
  return id.is_null() ? json() : Key(keys, "tokens").at(id.get<size_t>());
}

// SentencePiece joins any two pieces that make a third, the one with the highest score first.
json MergesFromScores(const Tokens& tokens, const std::vector<float>& scores) {
  absl::flat_hash_map<std::string_view, size_t> ids;
  for (size_t id = 0; id < tokens.texts.size(); ++id) ids.emplace(tokens.texts[id], id);
  std::vector<std::tuple<float, size_t, size_t>> ranked;
  for (size_t id = 0; id < tokens.texts.size(); ++id) {
    const std::string_view text = tokens.texts[id];
    if (tokens.types[id] != kNormal || text.size() > kMaxPieceBytes) continue;
    if (std::isnan(scores.at(id))) continue;
    for (size_t cut = 1; cut < text.size(); ++cut) {
      const auto left = ids.find(text.substr(0, cut));
      const auto right = ids.find(text.substr(cut));
      if (left == ids.end() || right == ids.end()) continue;
      ranked.emplace_back(-scores[id], left->second, right->second);
    }
  }
  std::ranges::sort(ranked);
  json merges = json::array();
  for (const auto& [rank, left, right] : ranked) {
    merges.push_back(json::array({tokens.texts[left], tokens.texts[right]}));
  }
  return merges;
}

json ListedMerges(const json& listed) {
  json merges = json::array();
  for (const json& entry : listed) {
    const auto& text = entry.get_ref<const std::string&>();
    const size_t space = text.find(' ', 1);
    if (space == std::string::npos) continue;
    merges.push_back(json::array({text.substr(0, space), text.substr(space + 1)}));
  }
  return merges;
}

void DescribeSentencePiece(const json& keys, json& spec) {
  const auto replace = [](const char* from, const char* to) -> json {
    return {{"type", "Replace"}, {"pattern", {{"String", from}}}, {"content", to}};
  };
  json normalizers = json::array({replace(" ", "▁")});
  json decoders = json::array({replace("▁", " "), {{"type", "ByteFallback"}}, {{"type", "Fuse"}}});
  if (Flag(keys, "add_space_prefix", Key(keys, "model") == "llama")) {
    normalizers.insert(normalizers.begin(), json{{"type", "Prepend"}, {"prepend", "▁"}});
    decoders.push_back({{"type", "Strip"}, {"content", " "}, {"start", 1}, {"stop", 0}});
  }
  spec["normalizer"] = {{"type", "Sequence"}, {"normalizers", normalizers}};
  spec["decoder"] = {{"type", "Sequence"}, {"decoders", decoders}};
  spec["model"].update(
      {{"byte_fallback", true}, {"fuse_unk", true}, {"unk_token", TextOf(keys, "unknown")}});
}

absl::Status DescribeByteLevel(const json& keys, json& spec) {
  const auto name = tokenizer::MemberOr<std::string>(keys, "tokenizer.ggml.pre", "default");
  const std::optional<Splitter> splitter = SplitterNamed(name);
  if (!splitter) return Invalid("Beacon does not know the pre-tokenizer ", Quote(name));
  if (Flag(keys, "normalizer.nfc", false)) spec["normalizer"] = {{"type", "NFC"}};
  spec["pre_tokenizer"] = splitter->pre_tokenizer;
  spec["decoder"] = splitter->pre_tokenizer.at("pretokenizers").back();
  spec["model"]["ignore_merges"] = splitter->ignore_merges;
  return absl::OkStatus();
}

json PostProcessor(const json& keys, bool usually_adds_bos) {
  json processor = {{"type", "TemplateProcessing"}, {"special_tokens", json::object()}};
  const auto frame = [&](const std::string& role, bool fallback) {
    const json text = TextOf(keys, role);
    if (text.is_null() || !Flag(keys, "add_" + role + "_token", fallback)) return;
    processor["single"].push_back({{"SpecialToken", {{"id", text}, {"type_id", 0}}}});
    processor["special_tokens"][text.get<std::string>()] = {
        {"id", text}, {"ids", json::array({IdOf(keys, role)})}, {"tokens", json::array({text})}};
  };
  frame("bos", usually_adds_bos);
  processor["single"].push_back({{"Sequence", {{"id", "A"}, {"type_id", 0}}}});
  frame("eos", false);
  processor["pair"] = processor["single"];
  processor["pair"].push_back({{"Sequence", {{"id", "B"}, {"type_id", 1}}}});
  return processor;
}

absl::StatusOr<json> DescribeTokenizer(const json& keys) {
  const json& kind = Key(keys, "model");
  if (kind != "gpt2" && kind != "llama" && kind != "gemma4") {
    return Invalid("Beacon does not know the kind of tokenizer ", Quote(Json(kind)));
  }
  Tokens tokens{Key(keys, "tokens")};
  for (const json& type : Key(keys, "token_type")) {
    tokens.types.push_back(type.is_number_integer() ? type.get<int32_t>() : kNormal);
  }
  tokens.types.resize(tokens.texts.size(), kNormal);
  // These only fill the embeddings' spare rows.
  while (!tokens.texts.empty() && tokens.types[tokens.texts.size() - 1] == kUnused) {
    tokens.texts.pop_back();
  }

  json spec = {{"version", "1.0"}, {"added_tokens", json::array()}, {"model", {{"type", "BPE"}}}};
  json& vocabulary = spec["model"]["vocab"] = json::object();
  for (size_t id = 0; id < tokens.texts.size(); ++id) {
    const int32_t type = tokens.types[id];
    if (!vocabulary.emplace(tokens.texts[id], id).second) {
      return Invalid("it has the token ", Quote(tokens.texts[id]), " twice");
    }
    if (type != kControl && type != kUserDefined && type != kUnknown) continue;
    spec["added_tokens"].push_back({{"id", id},
                                    {"content", tokens.texts[id]},
                                    {"single_word", false},
                                    {"lstrip", false},
                                    {"rstrip", false},
                                    {"normalized", false},
                                    {"special", type != kUserDefined}});
  }
  spec["model"]["merges"] = kind == "llama" ? MergesFromScores(tokens, Key(keys, "scores"))
                                            : ListedMerges(Key(keys, "merges"));
  if (kind == "gpt2") {
    RETURN_IF_ERROR(DescribeByteLevel(keys, spec));
  } else {
    DescribeSentencePiece(keys, spec);
  }
  const json& name = Key(keys, "pre");
  spec["post_processor"] =
      PostProcessor(keys, kind != "gpt2" || name == "llama-bpe" || name == "tekken");
  return spec;
}

std::string Dump(const json& value, int indent) {
  return value.dump(indent, ' ', false, json::error_handler_t::replace) + "\n";
}

absl::StatusOr<std::map<std::string, std::string>> Files(const json& keys) {
  ASSIGN_OR_RETURN(const json spec, DescribeTokenizer(keys));
  const json config = {{"tokenizer_class", "PreTrainedTokenizerFast"},
                       {"bos_token", TextOf(keys, "bos")},
                       {"eos_token", TextOf(keys, "eos")},
                       {"unk_token", TextOf(keys, "unknown")},
                       {"pad_token", TextOf(keys, "padding")}};
  json generation = SpecialIds(keys);
  for (const auto& [ours, theirs] : kSamplingKeys) {
    const json& value = tokenizer::Member(keys, absl::StrCat("general.sampling.", ours));
    if (value.is_number()) generation.update({{theirs, value}, {"do_sample", true}});
  }
  std::map<std::string, std::string> files = {{"tokenizer.json", Dump(spec, -1)},
                                              {"tokenizer_config.json", Dump(config, 2)},
                                              {"generation_config.json", Dump(generation, 2)}};
  const auto is_plain = [](char c) { return absl::ascii_isalnum(c) || c == '_'; };
  for (const auto& [key, text] : keys.items()) {
    std::string_view name = key;
    if (name == "tokenizer.chat_template") files["chat_template.jinja"] = text;
    if (!name.starts_with("tokenizer.chat_template.")) continue;
    name.remove_prefix(std::string_view("tokenizer.chat_template.").size());
    if (name.empty() || name.size() > 100 || !std::ranges::all_of(name, is_plain)) continue;
    files["additional_chat_templates/" + std::string(name) + ".jinja"] = text;
  }
  return files;
}

}  // namespace

absl::StatusOr<std::map<std::string, std::string>> TokenizerFiles(const json& keys) {
  auto files = CatchExceptions([&] { return Files(keys); });
  if (absl::IsInternal(files.status())) return Invalid("its keys are damaged");
  return files;
}

json SpecialIds(const json& keys) {
  json stops;
  for (const char* role : kStopRoles) {
    if (const json id = IdOf(keys, role); !id.is_null()) stops.push_back(id);
  }
  return {{"bos_token_id", IdOf(keys, "bos")},
          {"eos_token_id", stops.size() == 1 ? stops.front() : stops},
          {"pad_token_id", IdOf(keys, "padding")}};
}

}  // namespace beacon::gguf
