#include "client/models/parts.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/gelu.h>
#include <ATen/ops/layer_norm.h>
#include <ATen/ops/linalg_vector_norm.h>
#include <ATen/ops/ones.h>
#include <ATen/ops/scaled_dot_product_attention.h>
#include <ATen/ops/silu.h>
#include <absl/strings/str_cat.h>

#include <optional>
#include <utility>

namespace beacon {
namespace {

at::Tensor Silu(const at::Tensor& x) { return at::silu(x); }
at::Tensor Gelu(const at::Tensor& x) { return at::gelu(x); }
at::Tensor TanhGelu(const at::Tensor& x) { return at::gelu(x, "tanh"); }
at::Tensor QuickGelu(const at::Tensor& x) { return x * (x * 1.702).sigmoid_(); }
at::Tensor Relu(const at::Tensor& x) { return x.clamp_min(0); }

constexpr std::pair<const char*, Nonlinearity> kNonlinearities[] = {
    {"silu", Silu},         {"swish", Silu},
    {"gelu", Gelu},         {"gelu_pytorch_tanh", TanhGelu},
    {"gelu_new", TanhGelu}, {"quick_gelu", QuickGelu},
    {"relu", Relu},
};

}  // namespace

Nonlinearity ReadNonlinearity(const Config& config, const std::string& key,
                              const std::string& fallback) {
  const std::string wanted = config.Text(key, fallback);
  std::string known = "Beacon knows only these activations:";
  for (const auto& [name, function] : kNonlinearities) {
    if (wanted == name) return function;
    absl::StrAppend(&known, " ", name);
  }
  config.Refuse(key, known);
  return Relu;
}

at::Tensor Norm::operator()(const Weights& weights, const at::Tensor& x) const {
  if (kind == Kind::kNone) return x;
  const at::Tensor& gain = weights.at(name + ".weight");
  const int64_t size = x.size(-1);
  if (kind == Kind::kLayer) {
    return at::layer_norm(x, {size}, gain, weights.at(name + ".bias"), epsilon);
  }
  // at::rms_norm makes three tensors of x's size on a CPU; this makes one.
  const at::Tensor length = at::linalg_vector_norm(x, 2, {-1}, /*keepdim=*/true);
  const at::Tensor factor = (length.square() / size + epsilon).rsqrt();
  return (x * factor).mul_(kind == Kind::kRmsPlusOne ? gain + 1 : gain);
}

Norm AddNorm(Block& block, const Norm& norm, int64_t size) {
  const auto add = [&](const char* suffix) {
    block.tensors[norm.name + suffix] = {size};
    block.norm_tensors.push_back(norm.name + suffix);
  };
  add(".weight");
  if (norm.kind == Norm::Kind::kLayer) add(".bias");
  return norm;
}

Linear AddLinear(Block& block, const Linear& layer) {
  block.tensors[layer.WeightName()] = {layer.channels, layer.inputs};
  if (layer.has_bias) block.tensors[layer.BiasName()] = {layer.channels};
  return layer;
}

at::Tensor SplitHeads(const at::Tensor& x, int64_t heads) { return x.unflatten(2, {heads, -1}); }

at::Tensor Attend(const at::Tensor& queries, const at::Tensor& keys, const at::Tensor& values,
                  const AttentionOptions& options) {
  const int64_t tokens = queries.size(1);
  std::optional<at::Tensor> mask;
  if (options.window > 0 && options.window < tokens) {
    mask = at::ones({tokens, tokens}, queries.options().dtype(at::kBool))
               .tril_()
               .triu_(1 - options.window);
  }
  // In float32 only the CPU's fused kernel shares heads; CUDA would form every pair's score.
  const int64_t sharing = queries.size(2) / keys.size(2);
  const bool repeat = sharing > 1 && !queries.is_cpu();
  const auto by_head = [&](const at::Tensor& x) {
    return (repeat ? x.repeat_interleave(sharing, 2) : x).transpose(1, 2);
  };
  return at::scaled_dot_product_attention(queries.transpose(1, 2), by_head(keys), by_head(values),
                                          mask, /*dropout_p=*/0, options.causal && !mask,
                                          options.scale, /*enable_gqa=*/sharing > 1 && !repeat)
      .transpose(1, 2)
      .flatten(2);
}

}  // namespace beacon
