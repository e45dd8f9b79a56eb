#include "client/export/gguf/generation.h"

#include <absl/strings/ascii.h>

#include <algorithm>
#include <limits>
#include <map>
#include <string_view>

#include "client/checkpoint/file.h"
#include "client/checkpoint/json.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

namespace fs = std::filesystem;

absl::StatusOr<nlohmann::json> ReadIfPresent(const fs::path& path) {
  if (!fs::exists(path)) return nlohmann::json();
  ASSIGN_OR_RETURN(const Json json, ReadJson(path));
  return nlohmann::json(json);
}

// One id or a list of them, less those that have no token.
std::vector<uint32_t> Ids(const nlohmann::json& value, const Tokens& tokens) {
  std::vector<uint32_t> ids;
  for (const nlohmann::json& id : value) {
    if (id.is_number_unsigned() && id < tokens.texts.size()) ids.push_back(id);
  }
  return ids;
}

// llama.cpp stops at these whatever the keys say.
bool StopsByName(std::string_view text) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<|endoftext|>", "<|end_of_text|>", "<eos>",
       "<end_of_turn>", "<turn|>", "<|tool_response>", "<｜end▁of▁sentence｜>"});
  return std::ranges::find(kNames, text) != kNames.end();
}

void AddStops(const tokenizer::Files& files, const nlohmann::json& generation, const Tokens& tokens,
              const std::vector<uint32_t>& own_stops, Keys& keys,
              std::vector<std::string>& warnings) {
  std::vector<uint32_t> stops;
  const auto add = [&](uint32_t id) {
    if (std::ranges::find(stops, id) == stops.end()) stops.push_back(id);
  };
  const std::vector<uint32_t> listed = Ids(tokenizer::Member(generation, "eos_token_id"), tokens);
  std::ranges::for_each(own_stops, add);
  std::ranges::for_each(listed, add);
  // The generation config overrules config.json, whose id may then be a stale one for plain text.
  for (const uint32_t id : Ids(Configured(files, "eos_token_id"), tokens)) {
    if (listed.empty() || tokens.types[id] == kControl) add(id);
  }
  if (stops.empty()) {
    warnings.emplace_back(
        "the model names no stop token, so llama.cpp will guess one; set "
        "eos_token in tokenizer_config.json");
    return;
  }
  constexpr size_t kUsualRoles = 3;
  const auto needs_key = [&](uint32_t id) { return !StopsByName(tokens.texts[id]); };
  if (stops.size() > kUsualRoles) {
    const auto end = std::stable_partition(stops.begin() + 1, stops.end(), needs_key);
    stops.resize(std::max<size_t>(kUsualRoles, end - stops.begin()));
  }
  for (size_t i = 0; i < stops.size(); ++i) {
    if (i < kStopRoles.size()) {
      keys.Add(absl::StrCat("tokenizer.ggml.", kStopRoles[i], "_token_id"), stops[i]);
    } else {
      warnings.push_back(absl::StrCat("GGUF has no key left for the stop token ",
                                      Quote(tokens.texts[stops[i]]),
                                      "; give it to llama.cpp as a stop string"));
    }
  }
}

void AddSampling(const nlohmann::json& generation, Keys& keys) {
  for (const auto& [ours, theirs] : kSamplingKeys) {
    const nlohmann::json& value = tokenizer::Member(generation, theirs);
    if (!value.is_number() || value < 0 || value > std::numeric_limits<int32_t>::max()) continue;
    keys.Add(absl::StrCat("general.sampling.", ours),
             std::string_view(ours) == "top_k" ? Value(value.get<int32_t>()) : value.get<float>());
  }
}

// By name. As in transformers, template files replace what tokenizer_config.json has.
absl::StatusOr<std::map<std::string, std::string>> ChatTemplates(const fs::path& model_dir,
                                                                 const tokenizer::Files& files) {
  std::map<std::string, fs::path> paths;
  if (const fs::path folder = model_dir / "additional_chat_templates"; fs::is_directory(folder)) {
    for (const fs::path& path : fs::directory_iterator(folder)) {
      if (path.extension() == ".jinja") paths[path.stem()] = path;
    }
  }
  if (const fs::path path = model_dir / "chat_template.jinja"; fs::exists(path)) {
    paths["default"] = path;
  }
  std::map<std::string, std::string> templates;
  for (const auto& [name, path] : paths) {
    ASSIGN_OR_RETURN(const auto file, File::Open(path));
    ASSIGN_OR_RETURN(templates[name], file->ReadText(0, file->size()));
  }
  if (templates.contains("default")) return templates;

  nlohmann::json listed = tokenizer::Member(files.tokenizer_config, "chat_template");
  if (listed.is_null()) {  // Models that take images may keep it with their processor.
    ASSIGN_OR_RETURN(const auto processor, ReadIfPresent(model_dir / "chat_template.json"));
    listed = tokenizer::Member(processor, "chat_template");
  }
  for (const auto& [key, entry] : listed.items()) {
    if (entry.is_string()) {
      templates.try_emplace(listed.is_object() ? key : "default", entry.get<std::string>());
    } else {
      templates.try_emplace(entry.at("name").get<std::string>(),
                            entry.at("template").get<std::string>());
    }
  }
  return templates;
}

void AddChatTemplates(const std::map<std::string, std::string>& templates, Keys& keys) {
  std::vector<std::string> names;
  for (const auto& [given, text] : templates) {
    if (given == "default") {
      keys.Add("tokenizer.chat_template", text);
      continue;
    }
    std::string name = given;
    std::ranges::replace_if(name, [](char c) { return !absl::ascii_isalnum(c); }, '_');
    while (name.empty() || std::ranges::find(names, name) != names.end()) name += '_';
    keys.Add("tokenizer.chat_template." + name, text);
    names.push_back(name);
  }
  if (!names.empty()) keys.Add("tokenizer.chat_templates", names);
}

}  // namespace

const nlohmann::json& Configured(const tokenizer::Files& files, const std::string& key) {
  const nlohmann::json& value = tokenizer::Member(files.config, key);
  return value.is_null() ? tokenizer::Member(tokenizer::Member(files.config, "text_config"), key)
                         : value;
}

absl::Status AddGeneration(const fs::path& model_dir, const tokenizer::Files& files,
                           const Tokens& tokens, const std::vector<uint32_t>& own_stops, Keys& keys,
                           std::vector<std::string>& warnings) {
  ASSIGN_OR_RETURN(const auto generation, ReadIfPresent(model_dir / "generation_config.json"));
  AddStops(files, generation, tokens, own_stops, keys, warnings);
  AddSampling(generation, keys);
  if (const auto ids = Ids(tokenizer::Member(generation, "suppress_tokens"), tokens);
      !ids.empty()) {
    keys.Add("tokenizer.ggml.suppress_tokens", std::vector<int32_t>(ids.begin(), ids.end()));
  }
  ASSIGN_OR_RETURN(const auto templates, ChatTemplates(model_dir, files));
  AddChatTemplates(templates, keys);
  return absl::OkStatus();
}

}  // namespace beacon::gguf
