#include "client/export/gguf/architecture.h"

#include <ATen/ops/tensor.h>
#include <absl/strings/str_replace.h>

#include <cmath>
#include <map>

#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

absl::Status CannotHold(const std::string& what) {
  return Invalid("GGUF cannot hold ", what, "; use --format compressed-tensors");
}

absl::Status AddRope(const Rope& rope, const std::string& name, Keys& keys, Architecture& result) {
  const std::string prefix = name + ".rope.";
  const size_t pairs = rope.frequencies.size();
  keys.Add(prefix + "dimension_count", static_cast<uint32_t>(2 * pairs));
  keys.Add(prefix + "freq_base", static_cast<float>(rope.theta));
  if (rope.type == "linear" || rope.type == "yarn") {
    if (rope.is_custom_yarn) return CannotHold("YaRN with its own betas or attention_factor");
    keys.Add(prefix + "scaling.type", rope.type);
    keys.Add(prefix + "scaling.factor", static_cast<float>(rope.factor));
    keys.Add(prefix + "scaling.original_context_length", static_cast<uint32_t>(rope.context));
  } else if (rope.type == "llama3") {
    if (name != "llama") return CannotHold("the rope type llama3 in a " + name + " model");
    std::vector<float> divisors(pairs);
    for (size_t i = 0; i < pairs; ++i) {
      divisors[i] = std::pow(rope.theta, -static_cast<double>(i) / pairs) / rope.frequencies[i];
    }
    result.rope_divisors = at::tensor(at::ArrayRef(divisors));
  } else if (rope.type != "default" && rope.type != "dynamic") {
    return CannotHold("the rope type " + rope.type);
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<Architecture> AddArchitecture(const Model& model, const Json& config, Keys& keys) {
  const std::map<Json, std::string> names = {
      {"llama", "llama"}, {"mistral", "llama"}, {"qwen2", "qwen2"}, {"qwen3", "qwen3"}};
  const auto known = names.find(Member(config, "model_type"));
  if (known == names.end()) {
    return CannotHold("a " + model.family + " model, only Llama, Mistral, Qwen2 and Qwen3");
  }
  const std::string& name = known->second;
  const Decoder& decoder = *model.decoder;
  const auto& attention = std::get<Attention>(decoder.blocks.front().mixer);
  if (const Json& act = Member(config, "hidden_act"); !act.is_null() && act != "silu") {
    return CannotHold("hidden_act " + Quote(act));
  }
  if (name == "qwen3" && attention.query.has_bias) return CannotHold("a Qwen3 with attention_bias");
  if (name == "qwen2" && attention.heads * attention.head_size != decoder.width) {
    return CannotHold("a Qwen2 whose heads do not add up to hidden_size");
  }

  Architecture result{.interleaved_head_size = name == "llama" ? attention.head_size : 0};
  int64_t context = decoder.max_tokens;
  for (const DecoderBlock& block : decoder.blocks) {
    const int64_t window = std::get<Attention>(block.mixer).window;
    if (window > 0) context = std::min(context, window);
  }
  if (context < decoder.max_tokens) {
    result.warnings.push_back(absl::StrCat("llama.cpp runs this family with no sliding window, so ",
                                           "the file's context is that window, ", context,
                                           " tokens"));
  }

  keys.Add("general.architecture", name);
  const std::map<std::string, int64_t> sizes = {
      {"vocab_size", decoder.vocabulary},
      {"context_length", context},
      {"embedding_length", decoder.width},
      {"feed_forward_length", decoder.blocks.front().mlp->width},
      {"block_count", decoder.blocks.size()},
      {"attention.head_count", attention.heads},
      {"attention.head_count_kv", attention.key_value_heads},
      {"attention.key_length", attention.head_size},
      {"attention.value_length", attention.head_size}};
  for (const auto& [key, size] : sizes) {
    keys.Add(absl::StrCat(name, ".", key), static_cast<uint32_t>(size));
  }
  keys.Add(name + ".attention.layer_norm_rms_epsilon", static_cast<float>(decoder.norm_epsilon));
  RETURN_IF_ERROR(AddRope(*attention.rope, name, keys, result));
  return result;
}

std::string TensorName(const std::string& name) {
  return absl::StrReplaceAll(name, {{"model.embed_tokens", "token_embd"},
                                    {"model.layers", "blk"},
                                    {"model.norm", "output_norm"},
                                    {"lm_head", "output"},
                                    {"input_layernorm", "attn_norm"},
                                    {"post_attention_layernorm", "ffn_norm"},
                                    {"self_attn.o_proj", "attn_output"},
                                    {"self_attn.", "attn_"},
                                    {"mlp.", "ffn_"},
                                    {"_proj", ""}});
}

}  // namespace beacon::gguf
