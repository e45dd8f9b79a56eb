#include "client/models/families.h"
#include "client/models/vit.h"

namespace beacon {
namespace {

VitNames NamesIn(const Checkpoint& checkpoint) {
  VitNames names{
      .patch_projection = "vit.embeddings.patch_embeddings.projection",
      .leading_tokens = {"vit.embeddings.cls_token"},
      .positions = "vit.embeddings.position_embeddings",
      .blocks = "vit.encoder.layer.",
      .attention_norm = "layernorm_before",
      .qkv = {"attention.attention.query", "attention.attention.key", "attention.attention.value"},
      .attention_output = "attention.output.dense",
      .mlp_norm = "layernorm_after",
      .mlp_input = "intermediate.dense",
      .mlp_output = "output.dense",
      .final_norm = "vit.layernorm",
      .heads = {"classifier"}};
  // transformers 5 has other names in memory, and writes them if save_original_format is off.
  if (checkpoint.Has("vit.layers.0.layernorm_before.weight")) {
    names.blocks = "vit.layers.";
    names.qkv = {"attention.q_proj", "attention.k_proj", "attention.v_proj"};
    names.attention_output = "attention.o_proj";
    names.mlp_input = "mlp.fc1";
    names.mlp_output = "mlp.fc2";
  }
  return names;
}

}  // namespace

Model DescribeTransformersVit(const Config& config, const Checkpoint& checkpoint) {
  config.Require("num_channels", 3);
  Vit vit{.names = NamesIn(checkpoint)};
  vit.image = config.Extent("image_size", {224, 224});
  vit.patch = config.Extent("patch_size", {16, 16});
  vit.width = config.Size("hidden_size", 768);
  vit.mlp_width = config.Size("intermediate_size", 3072);
  vit.depth = config.Integer("num_hidden_layers", 12, 1, kMaxDepth);
  vit.heads = config.Size("num_attention_heads", 12);
  if (vit.width % vit.heads != 0)
    config.Refuse("num_attention_heads", "it must divide hidden_size");
  config.Require("head_dim", vit.width / vit.heads);
  vit.classes =
      config.Size("num_labels", config.Has("id2label") ? config.Get("id2label").size() : 2);
  vit.nonlinearity = ReadNonlinearity(config, "hidden_act", "gelu");
  vit.norm_epsilon = config.Positive("layer_norm_eps", 1e-12);
  vit.qkv_bias = config.Flag("qkv_bias", true);
  return BuildVit(vit, config);
}

}  // namespace beacon
