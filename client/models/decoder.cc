#include "client/models/decoder.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/embedding.h>
#include <absl/strings/str_cat.h>

#include <memory>
#include <string>

namespace beacon {
namespace {

constexpr char kEmbeddings[] = "model.embed_tokens.weight";

Block EmbeddingBlock(const Decoder& decoder) {
  Block block{.name = "model.embed_tokens"};
  block.tensors[kEmbeddings] = {decoder.vocabulary, decoder.width};
  block.start = [scale = decoder.embedding_scale](const Weights& weights, const at::Tensor& ids) {
    const at::Tensor rows = at::embedding(weights.at(kEmbeddings), ids);
    return Activations{scale == 1 ? rows : rows * scale};
  };
  return block;
}

class LayerBuilder {
 public:
  LayerBuilder(const std::shared_ptr<const Decoder>& decoder, size_t index)
      : decoder_(decoder),
        index_(index),
        window_(decoder->windows[index]),
        block_{.name = absl::StrCat("model.layers.", index)} {}

  Block Build() && {
    const Decoder& d = *decoder_;
    const Norm before_attention = NormOf("input_layernorm", d.width);
    const Norm middle = NormOf("post_attention_layernorm", d.width);
    const Norm after_attention = d.output_norms ? middle : Norm();
    const Norm before_mlp = d.output_norms ? NormOf("pre_feedforward_layernorm", d.width) : middle;
    const Norm after_mlp = d.output_norms ? NormOf("post_feedforward_layernorm", d.width) : Norm();

    block_.start = [=](const Weights& weights, const at::Tensor& x) {
      return Activations{x, before_attention(weights, x)};
    };
    block_.steps = {
        AttentionStep(),
        {{LinearOf(Role::kAttentionOutput, "self_attn.o_proj", d.width, d.heads * d.head_size,
                   d.attention_output_bias)},
         [=](const Weights& weights, const at::Tensor& residual, const Outputs& outputs) {
           const at::Tensor x = residual + after_attention(weights, outputs[0]);
           return Activations{x, before_mlp(weights, x)};
         }},
        {{LinearOf(Role::kGate, "mlp.gate_proj", d.mlp_width, d.width, d.mlp_bias),
          LinearOf(Role::kUp, "mlp.up_proj", d.mlp_width, d.width, d.mlp_bias)},
         [gate = d.nonlinearity](const Weights&, const at::Tensor& residual,
                                 const Outputs& outputs) {
           return Activations{residual, gate(outputs[0]).mul_(outputs[1])};
         }},
        {{LinearOf(Role::kDown, "mlp.down_proj", d.width, d.mlp_width, d.mlp_bias)},
         [=](const Weights& weights, const at::Tensor& residual, const Outputs& outputs) {
           return Activations{residual + after_mlp(weights, outputs[0])};
         }},
    };
    return std::move(block_);
  }

 private:
  Norm NormOf(const char* name, int64_t size) {
    return AddNorm(block_, {decoder_->norm_kind, block_.name + "." + name, decoder_->norm_epsilon},
                   size);
  }

  Linear LinearOf(Role role, const char* name, int64_t channels, int64_t inputs, bool has_bias) {
    return AddLinear(block_,
                     {block_.name + "." + name, channels, inputs, has_bias, "", role, index_});
  }

  Step AttentionStep() {
    const Decoder& d = *decoder_;
    const Norm query_norm = d.query_key_norms ? NormOf("self_attn.q_norm", d.head_size) : Norm();
    const Norm key_norm = d.query_key_norms ? NormOf("self_attn.k_norm", d.head_size) : Norm();
    const AttentionOptions options{.scale = d.attention_scale, .causal = true, .window = window_};
    Step step;
    step.layers = {
        LinearOf(Role::kQuery, "self_attn.q_proj", d.heads * d.head_size, d.width, d.qkv_bias),
        LinearOf(Role::kKey, "self_attn.k_proj", d.key_value_heads * d.head_size, d.width,
                 d.qkv_bias),
        LinearOf(Role::kValue, "self_attn.v_proj", d.key_value_heads * d.head_size, d.width,
                 d.qkv_bias)};
    step.finish = [=, decoder = decoder_](const Weights& weights, const at::Tensor& residual,
                                          const Outputs& qkv) {
      const bool own_rope = options.window > 0 && decoder->window_rope;
      const Rotation rotate(own_rope ? *decoder->window_rope : decoder->rope, qkv[0].size(1),
                            qkv[0].device());
      const at::Tensor queries = query_norm(weights, SplitHeads(qkv[0], decoder->heads));
      const at::Tensor keys = key_norm(weights, SplitHeads(qkv[1], decoder->key_value_heads));
      const at::Tensor values = SplitHeads(qkv[2], decoder->key_value_heads);
      return Activations{residual, Attend(rotate(queries), rotate(keys), values, options)};
    };
    return step;
  }

  std::shared_ptr<const Decoder> decoder_;
  int64_t index_;
  int64_t window_;
  Block block_;
};

Block HeadBlock(const Decoder& decoder, const Checkpoint& checkpoint) {
  Block block{.name = "lm_head"};
  const Norm norm =
      AddNorm(block, {decoder.norm_kind, "model.norm", decoder.norm_epsilon}, decoder.width);
  block.start = [norm](const Weights& weights, const at::Tensor& x) {
    return Activations{.input = norm(weights, x)};
  };
  Linear head{.name = block.name,
              .channels = decoder.vocabulary,
              .inputs = decoder.width,
              .role = Role::kHead};
  // As in transformers, a head that the file holds wins over the config's tying.
  if (decoder.tied_head && !checkpoint.Has(head.WeightName()) && !checkpoint.IsPacked(head.name)) {
    head.tied_to = kEmbeddings;
  }
  block.steps = {
      {{AddLinear(block, head)},
       [cap = decoder.logit_cap](const Weights&, const at::Tensor&, const Outputs& logits) {
         return Activations{cap > 0 ? (logits[0] / cap).tanh_() * cap : logits[0]};
       }}};
  return block;
}

}  // namespace

Model BuildDecoder(const Decoder& decoder, const Checkpoint& checkpoint) {
  Model model{.modality = Modality::kText,
              .width = decoder.width,
              .heads = decoder.heads,
              .classes = decoder.vocabulary,
              .max_tokens = decoder.max_tokens};
  model.decoder = std::make_shared<const Decoder>(decoder);
  model.blocks.push_back(EmbeddingBlock(decoder));
  for (size_t i = 0; i < decoder.windows.size(); ++i) {
    model.blocks.push_back(LayerBuilder(model.decoder, i).Build());
  }
  model.blocks.push_back(HeadBlock(decoder, checkpoint));
  return model;
}

}  // namespace beacon
