#include "client/export/gguf/tensor_map.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>

#include <memory>
#include <utility>
#include <variant>

#include "client/checkpoint/checkpoint.h"
#include "client/export/gguf/families.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

using Order = std::function<at::Tensor()>;

at::Tensor Indices(int64_t count) { return at::arange(count, at::kLong); }

// After `fixed` indices that stay, an array [outer, inner, size] with its first two axes swapped.
Order Swapped(int64_t fixed, int64_t outer, int64_t inner, int64_t size) {
  return [=] {
    const at::Tensor moved = Indices(outer * inner * size).view({outer, inner, size}) + fixed;
    return at::cat({Indices(fixed), moved.transpose(0, 1).flatten()});
  };
}

// Of `rows` in equal runs for so many heads, each of these (first, count) of every head in turn.
Order Sections(int64_t rows, int64_t heads, const std::vector<std::pair<int64_t, int64_t>>& spans) {
  return [=] {
    std::vector<at::Tensor> parts;
    parts.reserve(spans.size());
    for (const auto& [first, count] : spans) {
      parts.push_back(Indices(rows).view({heads, -1}).narrow(1, first, count).flatten());
    }
    return at::cat(parts);
  };
}

class Mapper {
 public:
  explicit Mapper(const Model& model) : model_(model), family_(*FamilyNamed(decoder().gguf_name)) {}

  std::vector<Mapping> Map() && {
    block_ = &model_.blocks.front();
    Add("token_embd", decoder().embedding);
    for (size_t i = 0; i < decoder().blocks.size(); ++i) {
      block_ = &model_.blocks[i + 1];
      prefix_ = absl::StrCat("blk.", i, ".");
      AddBlock(decoder().blocks[i]);
    }
    block_ = &model_.blocks.back();
    prefix_.clear();
    Add("output_norm", decoder().final_norm);
    const Linear& head = decoder().head;
    mappings_.push_back({kHeadTensor, {head.channels, head.inputs}, {head.name + ".weight"}});
    return std::move(mappings_);
  }

 private:
  const Decoder& decoder() const { return *model_.decoder; }

  // The result is valid until the next call.
  Mapping& AddTensor(const std::string& name, const std::string& source, Order rows = {}) {
    const std::vector<int64_t>& shape = block_->tensors.at(source);
    mappings_.push_back({prefix_ + name, shape, {source}, std::move(rows)});
    mappings_.back().needs_float32 = shape.size() == 1;
    return mappings_.back();
  }

  void AddVector(const std::string& name, const std::string& source) {
    if (!source.empty()) AddTensor(name, source);
  }

  void Add(const std::string& name, const Linear& layer, const Order& rows = {}) {
    if (layer.name.empty()) return;
    if (layer.has_bias) AddTensor(name + ".bias", layer.BiasName(), rows);
    AddTensor(name + ".weight", layer.WeightName(), rows).needs_float32 =
        layer.role == Role::kRouter;
  }

  void Add(const std::string& name, const Norm& norm) {
    if (norm.kind == Norm::Kind::kNone || norm.kind == Norm::Kind::kRmsNoGain) return;
    Mapping& gain = AddTensor(name + ".weight", norm.name + ".weight");
    if (norm.kind == Norm::Kind::kRmsPlusOne) gain.change = Mapping::Change::kPlusOne;
  }

  void AddBlock(const DecoderBlock& block) {
    Add("attn_norm", block.before_mixer);
    std::visit([this](const auto& mixer) { AddMixer(mixer); }, block.mixer);
    Add("post_attention_norm", block.after_mixer);
    Add(family_.mlp_norm, block.before_mlp);
    if (block.mlp) {
      const bool is_shared = block.experts && block.experts->router_gain.empty();
      const std::string suffix = is_shared ? "_shexp" : "";
      Add("ffn_gate" + suffix, block.mlp->gate);
      Add("ffn_up" + suffix, block.mlp->up);
      Add("ffn_up" + suffix, block.mlp->fused);
      Add("ffn_down" + suffix, block.mlp->down);
    }
    if (block.experts) AddExperts(*block.experts);
    Add("post_ffw_norm", block.after_mlp);
    AddVector("layer_output_scale.weight", block.output_gain);
  }

  void AddMixer(const Attention& attention) {
    const auto pairs = [&](int64_t heads) -> Order {
      if (!family_.turns_neighbours) return {};
      return [heads, half = attention.head_size / 2] {
        return Indices(heads * 2 * half).view({heads, 2, half}).transpose(1, 2).flatten();
      };
    };
    Add("attn_qkv", attention.fused);
    Add("attn_q", attention.query, pairs(attention.heads));
    Add("attn_k", attention.key, pairs(attention.key_value_heads));
    Add("attn_v", attention.value);
    Add("attn_q_norm", attention.query_norm);
    Add("attn_k_norm", attention.key_norm);
    Add("attn_output", attention.output);
  }

  // llama.cpp caches only the latents if it has the keys' rows of `key_value` transposed, to
  // multiply the queries by.
  void AddMixer(const LatentAttention& attention) {
    Add("attn_q_a", attention.query_latent);
    if (attention.query_rank > 0) Add("attn_q_a_norm", attention.query_norm);
    Add(attention.query_rank > 0 ? "attn_q_b" : "attn_q", attention.query);
    Add("attn_kv_a_mqa", attention.key_value_latent);
    Add("attn_kv_a_norm", attention.key_value_norm);
    const auto add = [&](const char* name, int64_t first, int64_t count) -> Mapping& {
      const Linear& layer = attention.key_value;
      Mapping& part = AddTensor(name, layer.WeightName(),
                                Sections(layer.channels, attention.heads, {{first, count}}));
      part.shape = {attention.heads, count, attention.key_value_rank};
      return part;
    };
    Mapping& keys = add("attn_k_b.weight", 0, attention.plain_size);
    keys.change = Mapping::Change::kTransposeHeads;
    std::swap(keys.shape[1], keys.shape[2]);
    add("attn_v_b.weight", attention.plain_size, attention.value_size);
    Add("attn_output", attention.output);
  }

  void AddMixer(const Recurrence& part) {
    const int64_t repeats = part.value_heads / part.key_heads;
    const int64_t key_rows = 2 * part.key_heads * part.key_size;
    // For Qwen3.5, llama.cpp gives value head i to key head i % key_heads, and not i / repeats.
    const auto tiled = [&](int64_t fixed, int64_t size) {
      return part.fused || repeats == 1 ? Order() : Swapped(fixed, part.key_heads, repeats, size);
    };
    if (part.fused) {
      const int64_t key = part.key_size;
      const int64_t values = repeats * part.value_size;
      const auto sections = [&](const std::vector<std::pair<int64_t, int64_t>>& spans) {
        return Sections(part.input.channels, part.key_heads, spans);
      };
      Add("attn_qkv", part.input, sections({{0, key}, {key, key}, {2 * key, values}}));
      mappings_.back().shape[0] = key_rows + part.key_heads * values;
      Add("attn_gate", part.input, sections({{2 * key + values, values}}));
      mappings_.back().shape[0] = part.key_heads * values;
      Add("ssm_ba", part.strength);
    } else {
      Add("attn_qkv", part.input, tiled(key_rows, part.value_size));
      Add("attn_gate", part.gate, tiled(0, part.value_size));
      Add("ssm_beta", part.strength, tiled(0, 1));
      Add("ssm_alpha", part.decay, tiled(0, 1));
    }
    Mapping& kernel =
        AddTensor("ssm_conv1d.weight", part.convolution, tiled(key_rows, part.value_size));
    kernel.shape = {kernel.shape.front(), kernel.shape.back()};
    kernel.needs_float32 = true;
    AddTensor("ssm_a", part.log_rate, tiled(0, 1)).change = Mapping::Change::kNegatedExp;
    AddTensor("ssm_dt.bias", part.step_bias, tiled(0, 1));
    Add("ssm_norm", part.norm);
    Add("ssm_out", part.output);
    if (!part.tiled_output) mappings_.back().runs = tiled(0, 1);
  }

  void AddExperts(const Experts& experts) {
    Add("ffn_gate_inp", experts.router);
    Add("ffn_gate_inp_shexp", experts.shared_gate);
    AddVector("ffn_gate_inp.scale", experts.router_gain);
    AddVector("exp_probs_b.bias", experts.choice_bias);
    AddVector("ffn_down_exps.scale", experts.gate_gains);
    Add("pre_ffw_norm_2", experts.input_norm);
    Add("post_ffw_norm_1", experts.shared_output_norm);
    Add("post_ffw_norm_2", experts.output_norm);
    for (const auto& [name, member] :
         {std::pair{"gate", &Mlp::gate}, {"up", &Mlp::up}, {"down", &Mlp::down}}) {
      const Linear& first = experts.all.front().*member;
      Mapping stack{absl::StrCat(prefix_, "ffn_", name, "_exps.weight"),
                    {experts.count, first.channels, first.inputs}};
      for (const Mlp& expert : experts.all) stack.sources.push_back((expert.*member).WeightName());
      mappings_.push_back(std::move(stack));
    }
  }

  const Model& model_;
  const Family& family_;
  const Block* block_ = nullptr;
  std::string prefix_;
  std::vector<Mapping> mappings_;
};

}  // namespace

at::Tensor Mapping::Arrange(const at::Tensor& source) const {
  at::Tensor values = needs_float32 ? source.to(at::kFloat) : source;
  if (rows) values = values.index_select(0, rows());
  if (runs) {
    const at::Tensor order = runs();
    values = values.unflatten(1, {order.numel(), -1}).index_select(1, order);
  }
  if (change == Change::kPlusOne) return values + 1;
  if (change == Change::kNegatedExp) return -values.exp();
  if (change == Change::kTransposeHeads) return values.unflatten(0, {shape[0], -1}).mT();
  return values;
}

void Mapping::Restore(const at::Tensor& values, const at::Tensor& source) const {
  at::Tensor plain = values;
  if (change == Change::kPlusOne) plain = values - 1;
  if (change == Change::kNegatedExp) plain = (-values).log();
  if (change == Change::kTransposeHeads) plain = values.view(shape).mT();
  const at::Tensor matrix = source.view({source.size(0), -1});
  plain = plain.reshape({-1, matrix.size(1)});
  if (runs) {
    const at::Tensor order = runs();
    plain = plain.unflatten(1, {order.numel(), -1}).index_select(1, order.argsort()).flatten(1);
  }
  if (rows) {
    matrix.index_copy_(0, rows(), plain);
  } else {
    matrix.copy_(plain);
  }
}

std::vector<Mapping> MapTensors(const Model& model) { return Mapper(model).Map(); }

bool PutInputsInOrder(const Model& model, Checkpoint& source) {
  if (!model.decoder || !model.decoder->gguf_name.starts_with("qwen35")) return false;
  const auto before = std::make_shared<const Checkpoint>(source);
  bool changed = false;
  for (const Mapping& mapping : MapTensors(model)) {
    if (!mapping.runs) continue;
    const std::string& name = mapping.sources.front();
    source.Define(name, before->tensors().at(name).dtype, mapping.shape,
                  [before, mapping]() -> absl::StatusOr<at::Tensor> {
                    ASSIGN_OR_RETURN(const at::Tensor weight,
                                     before->Read(mapping.sources.front()));
                    return mapping.Arrange(weight).reshape(mapping.shape);
                  });
    changed = true;
  }
  if (!changed) return false;
  Json config = source.config();
  (model.decoder->wrapper.empty() ? config : config["text_config"])["beacon_tiled_output"] = true;
  source.set_config(std::move(config));
  return true;
}

}  // namespace beacon::gguf
