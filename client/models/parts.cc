#include "client/models/parts.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/gelu.h>
#include <ATen/ops/layer_norm.h>
#include <ATen/ops/linalg_vector_norm.h>
#include <ATen/ops/ones.h>
#include <ATen/ops/scaled_dot_product_attention.h>
#include <ATen/ops/silu.h>
#include <absl/strings/str_cat.h>

#include <cmath>
#include <optional>
#include <utility>

namespace beacon {
namespace {

// Capped scores cannot go through the fused kernels, and are formed for this many queries at once.
constexpr int64_t kCappedQueries = 256;
// The CPU's fused kernel scores keys 512 at a time, even those that a causal mask then hides. In a
// short window that is much of its work, so there it is given a few queries and only their keys.
constexpr int64_t kShortWindow = 1024;
constexpr int64_t kQueriesOfAShortWindow = 128;

constexpr std::pair<const char*, Nonlinearity> kNonlinearities[] = {
    {"silu", Nonlinearity::kSilu},         {"swish", Nonlinearity::kSilu},
    {"gelu", Nonlinearity::kGelu},         {"gelu_pytorch_tanh", Nonlinearity::kTanhGelu},
    {"gelu_new", Nonlinearity::kTanhGelu}, {"quick_gelu", Nonlinearity::kQuickGelu},
    {"relu", Nonlinearity::kRelu},
};

// [queries, keys]: which keys each of the last tokens sees.
at::Tensor Visible(int64_t queries, int64_t keys, int64_t window, c10::Device device) {
  at::Tensor mask = at::ones({queries, keys}, at::device(device).dtype(at::kBool));
  mask.tril_(keys - queries);
  return window > 0 ? mask.triu_(keys - queries + 1 - window) : mask;
}

// All are [batch, heads, tokens, size].
at::Tensor AttendCapped(const at::Tensor& queries, const at::Tensor& keys, const at::Tensor& values,
                        const AttentionOptions& options) {
  Outputs pieces;
  int64_t end = keys.size(2) - queries.size(2);
  for (const at::Tensor& some : queries.split(kCappedQueries, 2)) {
    const int64_t count = some.size(2);
    end += count;
    // The heads that share a key head go through one product.
    const at::Tensor stacked = some.reshape({some.size(0), keys.size(1), -1, some.size(3)});
    const at::Tensor raw = stacked.matmul(keys.narrow(2, 0, end).mT()).to(at::kFloat);
    const at::Tensor scores =
        (raw * (options.scale / options.score_cap)).tanh_() * options.score_cap;
    const at::Tensor shares =
        scores.unflatten(2, {-1, count})
            .masked_fill(~Visible(count, end, options.window, some.device()), -INFINITY)
            .softmax(-1)
            .flatten(2, 3);
    pieces.push_back(
        shares.to(values.scalar_type()).matmul(values.narrow(2, 0, end)).reshape(some.sizes()));
  }
  return at::cat(pieces, 2);
}

at::Tensor AttendFused(const at::Tensor& queries, const at::Tensor& keys, const at::Tensor& values,
                       const AttentionOptions& options) {
  const int64_t count = queries.size(2);
  const int64_t seen = keys.size(2);
  const bool is_cut = options.window > 0 && options.window < seen;
  if (count == 1 && !is_cut) {
    // One token sees all keys, so the heads that share them can stand as several queries.
    const at::Tensor stacked =
        queries.reshape({queries.size(0), keys.size(1), -1, queries.size(3)});
    return at::scaled_dot_product_attention(stacked, keys, values, {}, 0, false, options.scale)
        .reshape(queries.sizes());
  }
  std::optional<at::Tensor> mask;
  if (is_cut || count < seen) mask = Visible(count, seen, options.window, queries.device());
  // In float32 only the CPU's fused kernel shares heads; CUDA would form every pair's score.
  const int64_t sharing = queries.size(1) / keys.size(1);
  const bool repeat = sharing > 1 && !queries.is_cpu();
  const auto shared = [&](const at::Tensor& x) {
    return repeat ? x.repeat_interleave(sharing, 1) : x;
  };
  return at::scaled_dot_product_attention(queries, shared(keys), shared(values), mask,
                                          /*dropout_p=*/0, options.causal && !mask, options.scale,
                                          /*enable_gqa=*/sharing > 1 && !repeat);
}

}  // namespace

Nonlinearity ReadNonlinearity(const Config& config, const std::string& key,
                              const std::string& fallback) {
  const std::string wanted = config.Text(key, fallback);
  std::string known = "Beacon knows only these activations:";
  for (const auto& [name, nonlinearity] : kNonlinearities) {
    if (wanted == name) return nonlinearity;
    absl::StrAppend(&known, " ", name);
  }
  config.Refuse(key, absl::StrCat(known, "; ", kUsePython));
  return Nonlinearity::kRelu;
}

at::Tensor Activate(Nonlinearity nonlinearity, const at::Tensor& x) {
  switch (nonlinearity) {
    case Nonlinearity::kSilu:
      return at::silu(x);
    case Nonlinearity::kGelu:
      return at::gelu(x);
    case Nonlinearity::kTanhGelu:
      return at::gelu(x, "tanh");
    case Nonlinearity::kQuickGelu:
      return x * (x * 1.702).sigmoid_();
    case Nonlinearity::kRelu:
      break;
  }
  return x.clamp_min(0);
}

at::Tensor Norm::operator()(const Weights& weights, const at::Tensor& x) const {
  if (kind == Kind::kNone) return x;
  const auto tensor = [&](const char* suffix) { return weights.at(name + suffix).to(at::kFloat); };
  const at::Tensor wide = x.to(at::kFloat);
  const int64_t size = x.size(-1);
  if (kind == Kind::kLayer) {
    return at::layer_norm(wide, {size}, tensor(".weight"), tensor(".bias"), epsilon)
        .to(x.scalar_type());
  }
  // at::rms_norm makes three tensors of x's size on a CPU; this makes one.
  const at::Tensor length = at::linalg_vector_norm(wide, 2, {-1}, /*keepdim=*/true);
  const at::Tensor unit = wide * (length.square() / size + epsilon).rsqrt();
  if (kind == Kind::kRms) unit.mul_(tensor(".weight"));
  if (kind == Kind::kRmsPlusOne) unit.mul_(tensor(".weight") + 1);
  return unit.to(x.scalar_type());
}

Norm AddNorm(Block& block, const Norm& norm, int64_t size) {
  if (norm.name.empty()) return norm;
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

std::vector<Linear> AddLinears(Block& block, std::vector<Linear> layers) {
  std::erase_if(layers, [](const Linear& layer) { return layer.name.empty(); });
  for (const Linear& layer : layers) AddLinear(block, layer);
  return layers;
}

at::Tensor SplitHeads(const at::Tensor& x, int64_t heads) { return x.unflatten(2, {heads, -1}); }

at::Tensor Attend(const at::Tensor& queries, const at::Tensor& keys, const at::Tensor& values,
                  const AttentionOptions& options) {
  const auto attend = [&](const at::Tensor& some, int64_t seen) {
    const auto first = [seen](const at::Tensor& x) { return x.narrow(1, 0, seen).transpose(1, 2); };
    return (options.score_cap > 0 ? AttendCapped : AttendFused)(some.transpose(1, 2), first(keys),
                                                                first(values), options)
        .transpose(1, 2);
  };
  const int64_t count = queries.size(1);
  if (!queries.is_cpu() || !options.causal || queries.requires_grad() ||
      count <= kQueriesOfAShortWindow || keys.size(1) > kShortWindow) {
    return attend(queries, keys.size(1)).flatten(2);
  }
  Outputs pieces;
  int64_t seen = keys.size(1) - count;
  for (const at::Tensor& some : queries.split(kQueriesOfAShortWindow, 1)) {
    seen += some.size(1);
    pieces.push_back(attend(some, seen));
  }
  return at::cat(pieces, 1).flatten(2);
}

}  // namespace beacon
