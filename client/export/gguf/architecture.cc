#include "client/export/gguf/architecture.h"

#include <algorithm>
#include <variant>

#include "client/checkpoint/checkpoint.h"
#include "client/export/decoder_traits.h"
#include "client/export/gguf/rope_keys.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

// Each block sets the keys of its own parts. Blocks that disagree over one are found when the keys
// are checked.

void AddMixer(const Attention& part, Network& network) {
  Json& keys = network.keys;
  const bool has_windows = FamilyNamed(network.family)->window_period > 0;
  const bool is_local = has_windows && part.window > 0;
  const std::string suffix = is_local && network.family == "gemma4" ? "_swa" : "";
  keys["attention.head_count"] = part.heads;
  keys["attention.key_length" + suffix] = part.head_size;
  keys["attention.value_length" + suffix] = part.head_size;
  keys["attention.head_count_kv"].push_back(part.key_value_heads);
  if (has_windows) keys["attention.sliding_window_pattern"].push_back(is_local);
  if (is_local) keys["attention.sliding_window"] = part.window;
  if (network.family == "granite") keys["attention.scale"] = part.scale;
  if (part.score_cap > 0) keys["attn_logit_softcapping"] = part.score_cap;
  if (!part.rope) return;
  if (part.query_growth > 0) {
    keys["attention.temperature_scale"] = part.query_growth;
    keys["rope.scaling.original_context_length"] = static_cast<int64_t>(part.rope->context);
  }
  if (is_local && network.family != "gemma2") {
    keys["rope.freq_base_swa"] = part.rope->theta;
    if (!suffix.empty()) keys["rope.dimension_count_swa"] = 2 * part.rope->frequencies.size();
    if (!keys.contains("rope.freq_base")) keys["rope.freq_base"] = part.rope->theta;
  } else {
    AddRope(*part.rope, network);
  }
}

// To llama.cpp's cache, the latent and the rotated features are one key head.
void AddMixer(const LatentAttention& part, Network& network) {
  network.keys.update({{"attention.head_count", part.heads},
                       {"attention.q_lora_rank", part.query_rank},
                       {"attention.kv_lora_rank", part.key_value_rank},
                       {"attention.key_length", part.key_value_rank + part.rope_size},
                       {"attention.value_length", part.key_value_rank},
                       {"attention.key_length_mla", part.plain_size + part.rope_size},
                       {"attention.value_length_mla", part.value_size}});
  network.keys["attention.head_count_kv"].push_back(1);
  AddRope(part.rope, network);
}

void AddMixer(const Recurrence& part, Network& network) {
  network.keys.update({{"ssm.conv_kernel", part.kernel_size},
                       {"ssm.state_size", part.key_size},
                       {"ssm.group_count", part.key_heads},
                       {"ssm.time_step_rank", part.value_heads},
                       {"ssm.inner_size", part.value_heads * part.value_size}});
}

void AddExperts(const Experts& experts, int64_t shared_width, Network& network) {
  Json& keys = network.keys;
  keys["expert_count"] = experts.count;
  keys["expert_used_count"] = experts.active;
  keys[network.family == "llama" ? "feed_forward_length" : "expert_feed_forward_length"] =
      experts.each.width;
  if (!keys.contains("feed_forward_length")) keys["feed_forward_length"] = experts.each.width;
  if (!experts.shared_gate.name.empty()) keys["expert_shared_feed_forward_length"] = shared_width;
  if (experts.scoring != Experts::Scoring::kSigmoid) return;
  constexpr int kSigmoid = 2;
  keys["expert_gating_func"] = kSigmoid;
  keys["expert_shared_count"] = shared_width / experts.each.width;
  keys["expert_weights_scale"] = experts.scale;
  keys["expert_weights_norm"] = experts.normalized;
  // llama.cpp aborts if all of several groups are to be used.
  const bool has_groups = experts.active_groups < experts.groups;
  keys["expert_group_count"] = has_groups ? experts.groups : 1;
  keys["expert_group_used_count"] = has_groups ? experts.active_groups : 1;
}

void AddBlocks(const Decoder& decoder, Network& network) {
  Json& keys = network.keys;
  std::vector<bool> recurrent;
  for (const DecoderBlock& block : decoder.blocks) {
    std::visit([&](const auto& mixer) { AddMixer(mixer, network); }, block.mixer);
    recurrent.push_back(std::holds_alternative<Recurrence>(block.mixer));
    const int64_t width = block.mlp ? block.mlp->width : 0;
    if (block.experts) AddExperts(*block.experts, width, network);
    if (!block.experts || network.family == "gemma4") keys["feed_forward_length"] = width;
  }
  if (Json& counts = keys["attention.head_count_kv"];
      !counts.empty() &&
      std::count(counts.begin(), counts.end(), counts[0]) == std::ssize(counts)) {
    counts = Json(counts[0]);
  }
  if (keys.contains("ssm.state_size")) {
    keys["attention.recurrent_layers"] = recurrent;
    // Older builds know only this.
    keys["full_attention_interval"] = std::ranges::find(recurrent, false) - recurrent.begin() + 1;
  }
  if (keys.contains("expert_gating_func")) {
    const auto has_experts = [](const DecoderBlock& block) { return block.experts.has_value(); };
    keys["leading_dense_block_count"] =
        std::ranges::find_if(decoder.blocks, has_experts) - decoder.blocks.begin();
  }
}

void AddWhole(const Decoder& decoder, const Json& config, Network& network) {
  Json& keys = network.keys;
  keys["vocab_size"] = decoder.vocabulary;
  keys["embedding_length"] = decoder.width;
  keys["block_count"] = decoder.blocks.size();
  keys["attention.layer_norm_rms_epsilon"] = decoder.norm_epsilon;
  if (decoder.logit_cap > 0 || network.family == "gemma4") {
    keys["final_logit_softcapping"] = decoder.logit_cap;
  }
  if (network.family == "granite") {
    keys["embedding_scale"] = decoder.embedding_scale;
    keys["residual_scale"] = decoder.branch_scale;
    keys["logit_scale"] = decoder.logit_divisor;
  }
  if (network.family == "gemma4") {
    keys["embedding_length_per_layer_input"] = 0;
    keys["attention.shared_kv_layers"] = 0;
  }
  if (network.family.starts_with("qwen3vl")) {  // For a tower that is converted on its own.
    keys["n_deepstack_layers"] =
        Member(Member(config, "vision_config"), "deepstack_visual_indexes").size();
  }
}

// Where llama.cpp has no sliding window, texts that fit in the window are still right.
int64_t ContextOf(const Decoder& decoder, const Family& family) {
  int64_t context = decoder.max_tokens;
  for (const DecoderBlock& block : decoder.blocks) {
    const auto* attention = std::get_if<Attention>(&block.mixer);
    if (family.window_period == 0 && attention != nullptr && attention->window > 0) {
      context = std::min(context, attention->window);
    }
  }
  return context;
}

absl::StatusOr<Architecture> Describe(const Model& model, const Json& config) {
  const Family* family = model.decoder ? FamilyNamed(model.decoder->gguf_name) : nullptr;
  if (family == nullptr) return Invalid("Beacon knows no architecture of llama.cpp's for it");
  const Decoder& decoder = *model.decoder;
  Architecture result{.network = {.family = family->name}, .mappings = MapTensors(model)};
  Network& network = result.network;
  const int64_t context = ContextOf(decoder, *family);
  if (context < decoder.max_tokens) {
    result.warnings.push_back(absl::StrCat("llama.cpp runs this family with no sliding window, so ",
                                           "the file's context is that window, ", context,
                                           " tokens"));
  }
  network.keys["context_length"] = context;
  AddWhole(decoder, config, network);
  AddBlocks(decoder, network);
  for (const Mapping& mapping : result.mappings) network.tensors.insert(mapping.name);

  ASSIGN_OR_RETURN(Json rebuilt, ConfigOf(network));
  ASSIGN_OR_RETURN(const Model run, DescribeConfig(Checkpoint::FromConfig(std::move(rebuilt), {})));
  RETURN_IF_ERROR(CheckSameFunction(decoder, *run.decoder, context, "llama.cpp"));
  return result;
}

Value ValueOf(const Json& value) {
  if (value.is_boolean()) return value.get<bool>();
  if (value.is_number_integer()) return value.get<uint32_t>();
  if (value.is_number()) return value.get<float>();
  if (value.is_string()) return value.get<std::string>();
  if (value.front().is_boolean()) return value.get<std::vector<bool>>();
  return value.get<std::vector<int32_t>>();
}

}  // namespace

void Architecture::AddTo(Keys& keys) const {
  keys.Add("general.architecture", network.family);
  for (const auto& [key, value] : network.keys.items()) {
    keys.Add(absl::StrCat(network.family, ".", key), ValueOf(value));
  }
}

absl::Status Architecture::CheckHead(bool file_has_head) const {
  Network written = network;
  if (!file_has_head) written.tensors.erase(kHeadTensor);
  ASSIGN_OR_RETURN(const Json config, ConfigOf(written));
  if (config.at("tie_word_embeddings").get<bool>() != file_has_head) return absl::OkStatus();
  return Invalid("llama.cpp has no ", network.family, " model whose head is ",
                 file_has_head ? "not " : "", "tied to its embeddings; ",
                 file_has_head ? "leave out --include-head, or " : "",
                 "use --format compressed-tensors");
}

absl::StatusOr<Architecture> DescribeArchitecture(const Model& model, const Json& config) {
  absl::StatusOr<Architecture> result = Describe(model, config);
  if (result.ok()) return result;
  return Invalid("GGUF cannot hold this ", model.family, " model: ", result.status().message(),
                 "; use --format compressed-tensors");
}

}  // namespace beacon::gguf
