#include "client/checkpoint/adapter.h"

#include <ATen/TensorOperators.h>
#include <absl/strings/match.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/strip.h>

#include <cmath>
#include <memory>
#include <string>
#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr char kConfigFile[] = "adapter_config.json";
constexpr char kWeightsFile[] = "adapter_model.safetensors";
constexpr char kDownSuffix[] = ".lora_A.weight";
constexpr char kUpSuffix[] = ".lora_B.weight";
constexpr char kHowToMerge[] =
    "merge it with peft.AutoPeftModelForCausalLM.from_pretrained(FOLDER).merge_and_unload(), and "
    "save that and the tokenizer in a new folder";

template <typename... Parts>
absl::Status CannotMerge(const Parts&... cause) {
  return Invalid("Beacon cannot merge this folder's adapter, as ", cause..., "; ", kHowToMerge);
}

absl::Status CheckSettings(const Json& settings) {
  const auto refuse = [&](const char* key) {
    return CannotMerge(kConfigFile, " has ", key, " ", Quote(Member(settings, key)));
  };
  if (Member(settings, "peft_type") != "LORA") return refuse("peft_type");
  if (!Member(settings, "lora_alpha").is_number()) return refuse("lora_alpha");
  for (const char* key : {"use_dora", "fan_in_fan_out", "use_qalora", "alpha_pattern",
                          "layer_replication", "alora_invocation_tokens", "target_parameters",
                          "arrow_config", "trainable_token_indices"}) {
    const Json& value = Member(settings, key);
    if (!value.empty() && value != false) return refuse(key);
  }
  // Other ways to start an adapter change the base weights as well.
  const Json& start = Member(settings, "init_lora_weights");
  if (start.is_string() && start != "gaussian" && start != "eva" && start != "orthogonal") {
    return refuse("init_lora_weights");
  }
  return absl::OkStatus();
}

// The checkpoint's name for what peft calls `name`. Wrappers have other names in memory.
std::string BaseName(const Checkpoint& base, const std::string& name) {
  std::string plain = absl::StrReplaceAll(absl::StripPrefix(name, "base_model.model."),
                                          {{".base_layer.", "."}, {kDownSuffix, ".weight"}});
  for (const std::string& other :
       {plain, "model." + plain, "language_model." + plain,
        absl::StrReplaceAll(plain, {{"model.language_model.", "language_model.model."}}),
        std::string(absl::StripPrefix(plain, "model."))}) {
    if (base.Has(other)) return other;
  }
  return plain;
}

// Tensors that the adapter holds whole, such as trained biases and modules_to_save.
absl::Status Replace(const SafetensorsFile& adapter, Checkpoint& checkpoint) {
  for (const auto& [name, info] : adapter.tensors()) {
    if (name.ends_with(kDownSuffix) || name.ends_with(kUpSuffix)) continue;
    const std::string target = BaseName(checkpoint, name);
    if (!checkpoint.Has(target) || checkpoint.tensors().at(target).shape != info.shape) {
      return CannotMerge(Quote(name), " is like no tensor of the model");
    }
    if (absl::StrContains(target, "embed_tokens") &&
        !checkpoint.Has(BaseName(checkpoint, "lm_head.weight"))) {
      return CannotMerge("it replaces embeddings that the head is tied to");
    }
    const c10::ScalarType type = checkpoint.tensors().at(target).dtype;
    checkpoint.Define(target, type, info.shape,
                      [adapter, name, type]() -> absl::StatusOr<at::Tensor> {
                        ASSIGN_OR_RETURN(const at::Tensor value, adapter.Read(name));
                        return value.to(type);
                      });
  }
  return absl::OkStatus();
}

// Returns the number of layers that change.
absl::StatusOr<int64_t> AddProducts(const SafetensorsFile& adapter, const Json& settings,
                                    Checkpoint& checkpoint) {
  const auto base = std::make_shared<const Checkpoint>(checkpoint);
  const auto file = std::make_shared<const SafetensorsFile>(adapter);
  int64_t layers = 0;
  for (const auto& [name, info] : adapter.tensors()) {
    const std::string twin =
        absl::StrReplaceAll(name, {{kDownSuffix, kUpSuffix}, {kUpSuffix, kDownSuffix}});
    if (!adapter.tensors().contains(twin)) return CannotMerge(Quote(twin), " is missing");
    if (!name.ends_with(kDownSuffix)) continue;
    const std::string target = BaseName(*base, name);
    const std::vector<int64_t>& up = adapter.tensors().at(twin).shape;
    if (!base->Has(target) || info.shape.size() != 2 || up.size() != 2 || up[1] != info.shape[0] ||
        up[1] == 0 || base->tensors().at(target).shape != std::vector{up[0], info.shape[1]}) {
      return CannotMerge(Quote(name), " fits no float matrix of the model");
    }
    const double rank = up[1];
    const double scale = Member(settings, "lora_alpha").get<double>() /
                         (Member(settings, "use_rslora") == true ? std::sqrt(rank) : rank);
    const TensorInfo& stored = base->tensors().at(target);
    checkpoint.Define(target, stored.dtype, stored.shape,
                      [base, file, target, name, twin, scale]() -> absl::StatusOr<at::Tensor> {
                        ASSIGN_OR_RETURN(const at::Tensor weight, base->Read(target));
                        ASSIGN_OR_RETURN(const at::Tensor a, file->Read(name));
                        ASSIGN_OR_RETURN(const at::Tensor b, file->Read(twin));
                        const at::Tensor change = b.to(at::kFloat).mm(a.to(at::kFloat)) * scale;
                        return change.add_(weight).to(weight.scalar_type());
                      });
    ++layers;
  }
  return layers;
}

}  // namespace

absl::Status MergeAdapter(Checkpoint& checkpoint) {
  const fs::path folder = checkpoint.folder();
  if (!fs::exists(folder / kConfigFile)) return absl::OkStatus();
  if (!fs::exists(folder / kWeightsFile)) {
    if (fs::exists(folder / "adapter_model.bin")) return CannotMerge("it is not in safetensors");
    checkpoint.AddNote(absl::StrCat(kConfigFile, " is ignored, as there is no ", kWeightsFile));
    return absl::OkStatus();
  }
  ASSIGN_OR_RETURN(const Json settings, ReadJson(folder / kConfigFile));
  RETURN_IF_ERROR(CheckSettings(settings));
  ASSIGN_OR_RETURN(SafetensorsFile adapter, SafetensorsFile::Open(folder / kWeightsFile));
  RETURN_IF_ERROR(Replace(adapter, checkpoint));
  ASSIGN_OR_RETURN(const int64_t layers, AddProducts(adapter, settings, checkpoint));
  checkpoint.AddFile(std::move(adapter));
  checkpoint.AddNote(absl::StrCat("merging the LoRA adapter in ", kWeightsFile, " into ", layers,
                                  layers == 1 ? " layer" : " layers"));
  return absl::OkStatus();
}

absl::Status CheckNotOnlyAdapter(const fs::path& folder) {
  std::error_code ignored;
  const auto has = [&](const char* name) { return fs::exists(folder / name, ignored); };
  if (!has(kConfigFile) || has("model.safetensors") || has("model.safetensors.index.json")) {
    return absl::OkStatus();
  }
  return Invalid(
      folder.string(), " holds an adapter without its base model's safetensors; copy the ",
      "base model's files into it, and Beacon merges a LoRA adapter itself, or ", kHowToMerge);
}

}  // namespace beacon
