#include "client/export/compressed_config.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>

#include <algorithm>
#include <map>
#include <set>
#include <utility>

#include "client/checkpoint/targets.h"

namespace beacon {
namespace {

struct Setting {
  bool of_experts = false;
  int bits = 0;
  int64_t group_size = 0;
  bool symmetric = false;

  auto operator<=>(const Setting&) const = default;
};

Json WeightScheme(const Setting& setting) {
  return {{"num_bits", setting.bits},
          {"type", "int"},
          {"symmetric", setting.symmetric},
          {"strategy", setting.group_size == 0 ? "channel" : "group"},
          {"group_size", setting.group_size == 0 ? Json() : Json(setting.group_size)}};
}

// transformers 5 renames some modules as it loads them, and only then matches the config's names.
// Listing all of them serves it and the loaders that keep the stored ones.
std::vector<std::string> OtherNames(const std::string& module) {
  if (module.starts_with("vit.encoder.layer.")) {
    return {absl::StrReplaceAll(module, {{"encoder.layer", "layers"},
                                         {"attention.attention.query", "attention.q_proj"},
                                         {"attention.attention.key", "attention.k_proj"},
                                         {"attention.attention.value", "attention.v_proj"},
                                         {"attention.output.dense", "attention.o_proj"},
                                         {"intermediate.dense", "mlp.fc1"},
                                         {"output.dense", "mlp.fc2"}})};
  }
  if (module == "language_model.lm_head") return {"lm_head"};
  for (const std::string prefix : {"language_model.model.", "model.language_model."}) {
    if (!module.starts_with(prefix)) continue;
    const std::string rest = module.substr(prefix.size());
    return {"model.language_model." + rest, "model." + rest};
  }
  return {};
}

// Names in the order in which they first came.
class Names {
 public:
  void Add(const std::string& module) {
    const std::string target = TargetOf(module);
    AddOne(target);
    for (const std::string& other : OtherNames(target)) AddOne(other);
  }
  const std::vector<std::string>& list() const { return list_; }

 private:
  void AddOne(const std::string& name) {
    if (seen_.insert(name).second) list_.push_back(name);
  }

  std::set<std::string> seen_;
  std::vector<std::string> list_;
};

bool IsHead(const std::string& module) {
  return module == "lm_head" || module.ends_with(".lm_head");
}

}  // namespace

Json CompressedTensorsConfig(Json source, const Layout& layout) {
  std::map<Setting, Names> by_setting;
  Names all_linear;
  all_linear.Add("Linear");
  for (const auto& [linear, options] : layout.packed) {
    by_setting[{IsRoutedExpert(linear.name), StoredBits(options.levels), options.group_size,
                IsSymmetric(options)}]
        .Add(linear.name);
    if (!IsHead(linear.name)) continue;
    all_linear.Add(linear.name);  // In vLLM the head is of another class.
    source["tie_word_embeddings"] = false;
    if (Member(source, "text_config").is_object())
      source["text_config"]["tie_word_embeddings"] = false;
  }
  const auto plain_settings =
      std::ranges::count_if(by_setting, [](const auto& entry) { return !entry.first.of_experts; });
  Json groups = Json::object();
  for (const auto& [setting, names] : by_setting) {
    const std::string key = absl::StrCat("group_", groups.size());
    groups[key] = {
        {"targets", (!setting.of_experts && plain_settings == 1 ? all_linear : names).list()},
        {"weights", WeightScheme(setting)}};
  }
  Names ignored;
  for (const std::string& name : layout.float_layers) ignored.Add(name);
  source["quantization_config"] = {{"quant_method", "compressed-tensors"},
                                   {"format", "pack-quantized"},
                                   {"quantization_status", "compressed"},
                                   {"config_groups", groups},
                                   {"ignore", ignored.list()}};
  return source;
}

Json ConfigOfFolder(const Checkpoint& source, Layout layout) {
  std::set<std::string> packed_words;
  for (const PackedLayer& layer : layout.packed) {
    for (const auto word : absl::StrSplit(layer.linear.name, '.')) packed_words.emplace(word);
  }
  for (const std::string& name : layout.kept) {
    const std::string module(absl::StripSuffix(name, ".weight"));
    if (module == name || source.tensors().at(name).shape.size() != 2 ||
        module.ends_with("embed_tokens")) {
      continue;
    }
    // Loaders differ in their names inside a tower, so one pattern takes all of it.
    const std::vector<std::string> words = absl::StrSplit(absl::StripPrefix(module, "model."), '.');
    const auto is_plain = [](char c) { return absl::ascii_isalnum(c) || c == '_'; };
    const bool is_tower = words.size() > 1 && !packed_words.contains(words[0]) &&
                          std::ranges::all_of(words[0], is_plain);
    layout.float_layers.push_back(is_tower ? absl::StrCat(R"(re:(.*\.)?)", words[0], R"(\..*)")
                                           : module);
  }
  return CompressedTensorsConfig(source.config(), layout);
}

}  // namespace beacon
