#include "client/models/families.h"

#include <absl/strings/match.h>
#include <absl/strings/str_join.h>

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "common/status.h"

namespace beacon {
namespace {

struct LanguageModel {
  const char* model_type;
  const char* class_name;
  const char* gguf_name;
  DecoderFamily* read;
};

constexpr LanguageModel kLanguageModels[] = {
    {"deepseek_v3", "DeepseekV3ForCausalLM", "deepseek2", ReadDeepSeekV3},
    {"gemma2", "Gemma2ForCausalLM", "gemma2", ReadGemma2},
    {"gemma3_text", "Gemma3ForCausalLM", "gemma3", ReadGemma3},
    {"gemma4_text", "Gemma4ForCausalLM", "gemma4", ReadGemma4},
    {"glm4_moe", "Glm4MoeForCausalLM", "glm4moe", ReadGlm4Moe},
    {"glm_moe_dsa", "GlmMoeDsaForCausalLM", "", ReadGlm5},
    {"granite", "GraniteForCausalLM", "granite", ReadGranite},
    {"llama", "LlamaForCausalLM", "llama", ReadLlama},
    {"ministral3", "Ministral3ForCausalLM", "mistral3", ReadMinistral3},
    {"mistral", "MistralForCausalLM", "llama", ReadMistral},
    {"mixtral", "MixtralForCausalLM", "llama", ReadMixtral},
    {"olmo3", "Olmo3ForCausalLM", "olmo2", ReadOlmo3},
    {"phi3", "Phi3ForCausalLM", "phi3", ReadPhi3},
    {"qwen2", "Qwen2ForCausalLM", "qwen2", ReadQwen2},
    {"qwen3", "Qwen3ForCausalLM", "qwen3", ReadQwen3},
    {"qwen3_5_moe_text", "Qwen3_5MoeForCausalLM", "qwen35moe", ReadQwen35Moe},
    {"qwen3_5_text", "Qwen3_5ForCausalLM", "qwen35", ReadQwen35},
    {"qwen3_moe", "Qwen3MoeForCausalLM", "qwen3moe", ReadQwen3Moe},
    {"qwen3_next", "Qwen3NextForCausalLM", "qwen3next", ReadQwen3Next},
    {"qwen3_vl_text", "Qwen3VLForCausalLM", "qwen3vl", ReadQwen3Vl},
    {"smollm3", "SmolLM3ForCausalLM", "smollm3", ReadSmolLm3},
};

// A model with a vision tower, whose language model is under text_config.
struct Wrapper {
  const char* model_type;
  const char* class_name;
  const char* text_type;  // Unless text_config has its own.
  bool tied_head;         // Unless the wrapper's config says.
};

constexpr Wrapper kWrappers[] = {
    {"gemma3", "Gemma3ForConditionalGeneration", "gemma3_text", true},
    {"gemma4", "Gemma4ForConditionalGeneration", "gemma4_text", true},
    {"mistral3", "Mistral3ForConditionalGeneration", "mistral", true},
    {"qwen3_5", "Qwen3_5ForConditionalGeneration", "qwen3_5_text", false},
    {"qwen3_5_moe", "Qwen3_5MoeForConditionalGeneration", "qwen3_5_moe_text", false},
    {"qwen3_vl", "Qwen3VLForConditionalGeneration", "qwen3_vl_text", false},
};

struct Classifier {
  const char* model_type;
  const char* class_name;
  Model (*describe)(const Config&, const Checkpoint&);
};

// A timm config has an `architecture` in the place of a model_type.
constexpr char kTimm[] = "timm";

constexpr Classifier kClassifiers[] = {
    {"vit", "ViTForImageClassification", DescribeTransformersVit},
    {kTimm, "VisionTransformer", DescribeTimmVit},
};

template <typename Entry, size_t kSize>
const Entry* Find(const Entry (&table)[kSize], const std::string& type) {
  const Entry* found = std::ranges::find(table, type, &Entry::model_type);
  return found == std::end(table) ? nullptr : found;
}

std::string TypeOf(const Config& config) {
  return config.Text("model_type", config.Has("architecture") ? kTimm : "");
}

void RefuseType(const Config& config) {
  std::vector<std::string> known;
  for (const LanguageModel& entry : kLanguageModels) known.emplace_back(entry.model_type);
  for (const Wrapper& entry : kWrappers) known.emplace_back(entry.model_type);
  for (const Classifier& entry : kClassifiers) known.emplace_back(entry.model_type);
  std::ranges::sort(known);
  config.Refuse("model_type", absl::StrCat("Beacon runs only these families: ",
                                           absl::StrJoin(known, ", "), "; ", kUsePython));
}

// A language model may also have been saved without its head, as `bare_name`.
void CheckClass(const Config& config, const std::string& class_name,
                const std::string& bare_name = "") {
  for (const Json& name : config.Get("architectures")) {
    if (name.is_string() && absl::EqualsIgnoreCase(name.get<std::string>(), class_name)) continue;
    if (!bare_name.empty() && name == bare_name) continue;
    config.Refuse("architectures",
                  absl::StrCat("of this family Beacon runs only ", class_name, "; ", kUsePython));
  }
}

void CheckOneConfig(const Config& config) {
  if (!config.Get("per_layer_config").empty()) config.Require("per_layer_config", nullptr);
}

}  // namespace

absl::StatusOr<std::optional<Decoder>> ReadLanguageModel(const Json& json) {
  const Config config(json);
  const Wrapper* wrapper = Find(kWrappers, TypeOf(config));
  const Config text = wrapper != nullptr ? config.Child("text_config") : config;
  const LanguageModel* family =
      Find(kLanguageModels,
           wrapper != nullptr ? text.Text("model_type", wrapper->text_type) : TypeOf(config));
  if (family == nullptr) {
    if (wrapper == nullptr) return std::nullopt;
    RefuseType(text);
    return config.status();
  }
  if (family->read != ReadGemma4) CheckOneConfig(text);
  if (wrapper != nullptr) CheckClass(config, wrapper->class_name);
  Decoder decoder = family->read(text);
  decoder.model_type = family->model_type;
  decoder.gguf_name = family->gguf_name;
  if (wrapper != nullptr) {
    decoder.wrapper = wrapper->model_type;
    decoder.tied_head = config.Flag("tie_word_embeddings", wrapper->tied_head || decoder.tied_head);
    // Gemma 3's wrapper has a head of its own, which leaves out the language model's cap.
    if (decoder.wrapper == "gemma3") decoder.logit_cap = 0;
  } else {
    const std::string name = family->class_name;
    CheckClass(config, name, decoder.tied_head ? name.substr(0, name.rfind("For")) + "Model" : "");
  }
  RETURN_IF_ERROR(config.status());
  return decoder;
}

absl::StatusOr<Model> DescribeConfig(const Checkpoint& checkpoint) {
  const Config config(checkpoint.config());
  ASSIGN_OR_RETURN(std::optional<Decoder> decoder, ReadLanguageModel(checkpoint.config()));
  Model model;
  if (decoder) {
    model = BuildDecoder(*std::move(decoder), checkpoint);
  } else if (const Classifier* family = Find(kClassifiers, TypeOf(config))) {
    CheckClass(config, family->class_name);
    CheckOneConfig(config);
    model = family->describe(config, checkpoint);
  } else {
    RefuseType(config);
  }
  model.family = TypeOf(config);
  RETURN_IF_ERROR(config.status());
  return model;
}

}  // namespace beacon
