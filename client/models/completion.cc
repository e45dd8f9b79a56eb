#include "client/models/completion.h"

#include <absl/strings/str_cat.h>

#include <string>

namespace beacon {
namespace {

// Completes the parts that lie under one name.
struct Scope {
  void Name(std::string& name) const {
    if (!name.empty()) name.insert(0, prefix);
  }

  void Shape(Linear& layer, int64_t channels, int64_t inputs) const {
    if (layer.name.empty()) return;
    Name(layer.name);
    layer.channels = channels;
    layer.inputs = inputs;
    layer.block = block;
    layer.expert = expert;
  }

  void operator()(Norm& norm) const {
    if (norm.kind == Norm::Kind::kNone && !norm.name.empty()) norm.kind = decoder.norm_kind;
    if (norm.epsilon == 0) norm.epsilon = decoder.norm_epsilon;
    Name(norm.name);
  }

  void operator()(Attention& part) const {
    const int64_t queries = part.heads * part.head_size;
    const int64_t keys = part.key_value_heads * part.head_size;
    if (!part.fused.name.empty()) part.query = part.key = part.value = {};
    Shape(part.query, queries * (part.gated ? 2 : 1), decoder.width);
    Shape(part.key, keys, decoder.width);
    Shape(part.value, keys, decoder.width);
    Shape(part.fused, queries + 2 * keys, decoder.width);
    Shape(part.output, decoder.width, queries);
    for (Norm* norm : {&part.query_norm, &part.key_norm, &part.value_norm}) (*this)(*norm);
  }

  void operator()(LatentAttention& part) const {
    Shape(part.query_latent, part.query_rank, decoder.width);
    Shape(part.query, part.heads * (part.plain_size + part.rope_size),
          part.query_rank > 0 ? part.query_rank : decoder.width);
    Shape(part.key_value_latent, part.key_value_rank + part.rope_size, decoder.width);
    Shape(part.key_value, part.heads * (part.plain_size + part.value_size), part.key_value_rank);
    Shape(part.output, decoder.width, part.heads * part.value_size);
    for (Norm* norm : {&part.query_norm, &part.key_value_norm}) (*this)(*norm);
  }

  void operator()(Recurrence& part) const {
    const int64_t values = part.value_heads * part.value_size;
    const int64_t copies = part.fused ? 2 : 1;
    if (part.fused) part.gate = part.decay = {};
    Shape(part.input, 2 * part.key_heads * part.key_size + copies * values, decoder.width);
    Shape(part.gate, values, decoder.width);
    Shape(part.strength, copies * part.value_heads, decoder.width);
    Shape(part.decay, part.value_heads, decoder.width);
    Shape(part.output, decoder.width, values);
    for (std::string* name : {&part.convolution, &part.log_rate, &part.step_bias}) Name(*name);
    (*this)(part.norm);
  }

  void operator()(Mlp& part) const {
    if (!part.fused.name.empty()) part.gate = part.up = {};
    Shape(part.gate, part.width, decoder.width);
    Shape(part.up, part.width, decoder.width);
    Shape(part.fused, 2 * part.width, decoder.width);
    Shape(part.down, decoder.width, part.width);
  }

  void operator()(Experts& part) const {
    Shape(part.router, part.count, decoder.width);
    Shape(part.shared_gate, 1, decoder.width);
    for (std::string* name :
         {&part.module, &part.choice_bias, &part.gate_gains, &part.router_gain}) {
      Name(*name);
    }
    for (Norm* norm : {&part.input_norm, &part.output_norm, &part.shared_output_norm}) {
      (*this)(*norm);
    }
    part.all.assign(part.count, part.each);
    for (int64_t e = 0; e < part.count; ++e) {
      Scope{decoder, absl::StrCat(part.module, ".", e, "."), block, e}(part.all[e]);
    }
  }

  void operator()(DecoderBlock& part) const {
    for (Norm* norm : {&part.before_mixer, &part.after_mixer, &part.before_mlp, &part.after_mlp}) {
      (*this)(*norm);
    }
    std::visit(*this, part.mixer);
    if (part.mlp) (*this)(*part.mlp);
    if (part.experts) (*this)(*part.experts);
    Name(part.output_gain);
  }

  const Decoder& decoder;
  std::string prefix;
  int64_t block = -1;
  int64_t expert = -1;
};

// Wrappers have kept their language model in several places.
std::string FindPrefix(const Decoder& decoder, const Checkpoint& checkpoint) {
  for (const char* prefix : {"model.language_model.", "language_model.model.", "model."}) {
    if (checkpoint.Has(prefix + decoder.final_norm.name + ".weight")) return prefix;
  }
  return decoder.wrapper.empty() ? "model." : "model.language_model.";
}

}  // namespace

void Complete(Decoder& decoder, const Checkpoint& checkpoint) {
  decoder.prefix = FindPrefix(decoder, checkpoint);
  const Scope top{decoder, decoder.prefix};
  top.Shape(decoder.embedding, decoder.vocabulary, decoder.width);
  top(decoder.final_norm);
  for (int64_t i = 0; i < std::ssize(decoder.blocks); ++i) {
    DecoderBlock& block = decoder.blocks[i];
    block.name = absl::StrCat(decoder.prefix, "layers.", i);
    Scope{decoder, block.name + ".", i}(block);
  }
  Linear& head = decoder.head;
  Scope{decoder, decoder.prefix == "language_model.model." ? "language_model." : ""}.Shape(
      head, decoder.vocabulary, decoder.width);
  // As in transformers, a head that the file holds wins over the config's tying.
  if (decoder.tied_head && !checkpoint.Has(head.WeightName()) && !checkpoint.IsPacked(head.name)) {
    head.tied_to = decoder.embedding.WeightName();
  }
}

}  // namespace beacon
