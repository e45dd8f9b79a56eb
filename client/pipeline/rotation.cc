// With the stream's rows x turned into x R, a layer that reads the stream becomes W diag(gain) R,
// and one that writes to it R^T W. An RMS norm with no gain does not notice the change.

#include "client/pipeline/rotation.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/full.h>
#include <ATen/ops/kron.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/randint.h>
#include <ATen/ops/randn.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <memory>
#include <mutex>
#include <optional>

#include "client/models/decoder.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

// Of the embeddings and the head, which are large.
constexpr int64_t kRowsAtOnce = 4096;

// Made on first use, as planning reads no tensor.
class Matrices {
 public:
  at::Tensor Of(int64_t size) {
    const std::scoped_lock lock(mutex_);
    at::Tensor& matrix = by_size_[size];
    if (!matrix.defined()) matrix = MixingMatrix(size);
    return matrix;
  }

 private:
  std::mutex mutex_;
  std::map<int64_t, at::Tensor> by_size_;
};

// Along one axis: from `first` on, the last `size` of every `stride` entries are mixed.
struct Turn {
  int64_t size = 0;
  int64_t stride = size;
  int64_t first = 0;
};

struct Change {
  std::string from;  // The source's tensor, where that has another name.
  Norm gain;         // Folded into the columns.
  std::optional<Turn> rows;
  std::optional<Turn> columns;
};

void TurnLastAxis(const at::Tensor& values, const Turn& turn, Matrices& matrices) {
  const at::Tensor part = values.slice(-1, turn.first)
                              .unflatten(-1, {-1, turn.stride})
                              .slice(-1, turn.stride - turn.size);
  part.copy_(part.contiguous().matmul(matrices.Of(turn.size)));
}

absl::StatusOr<at::Tensor> Apply(const Checkpoint& source, const Change& change,
                                 Matrices& matrices) {
  ASSIGN_OR_RETURN(at::Tensor stored, source.Read(change.from));
  at::Tensor gain;
  if (change.gain.kind != Norm::Kind::kNone) {
    ASSIGN_OR_RETURN(gain, source.Read(change.gain.name + ".weight"));
    gain = gain.to(at::kFloat).add_(change.gain.kind == Norm::Kind::kRmsPlusOne ? 1 : 0);
  }
  for (const at::Tensor& part : stored.split(change.rows ? stored.size(0) : kRowsAtOnce)) {
    const at::Tensor values = part.to(at::kFloat, false, /*copy=*/true);
    if (gain.defined()) values.mul_(gain);
    if (change.columns) TurnLastAxis(values, *change.columns, matrices);
    if (change.rows) TurnLastAxis(values.t(), *change.rows, matrices);
    part.copy_(values);
  }
  return stored;
}

class Changes {
 public:
  explicit Changes(const Checkpoint& source) : source_(source), rotated_(source) {}

  void Rows(const Linear& layer, const Turn& turn) {
    changes_[layer.name + ".weight"].rows = turn;
    if (layer.has_bias) changes_[layer.BiasName()].rows = turn;
  }

  void Columns(const Linear& layer, const Turn& turn, const Norm& gain = {}) {
    Change& change = changes_[layer.name + ".weight"];
    change.from = layer.WeightName();
    change.gain = gain;
    change.columns = turn;
    if (gain.kind == Norm::Kind::kNone) return;
    const TensorInfo info = source_.tensors().at(gain.name + ".weight");
    const int neutral = gain.kind == Norm::Kind::kRmsPlusOne ? 0 : 1;
    rotated_.Define(gain.name + ".weight", info.dtype, info.shape,
                    [=] { return at::full(info.shape, neutral, info.dtype); });
  }

  Checkpoint Take() && {
    const auto source = std::make_shared<const Checkpoint>(source_);
    const auto matrices = std::make_shared<Matrices>();
    for (auto& [name, change] : changes_) {
      if (change.from.empty()) change.from = name;
      const TensorInfo& info = source_.tensors().at(change.from);
      rotated_.Define(name, info.dtype, info.shape, [source, matrices, held = change] {
        return Apply(*source, held, *matrices);
      });
    }
    return std::move(rotated_);
  }

 private:
  const Checkpoint& source_;
  Checkpoint rotated_;
  std::map<std::string, Change> changes_;
};

// Attention mixes tokens, and never a value head's features. Returns whether the block allows it.
bool TurnValueHeads(const DecoderBlock& block, Changes& changes) {
  if (const auto* latent = std::get_if<LatentAttention>(&block.mixer)) {
    changes.Rows(latent->key_value, {latent->value_size, latent->plain_size + latent->value_size});
    changes.Columns(latent->output, {latent->value_size});
    return true;
  }
  const auto* attention = std::get_if<Attention>(&block.mixer);
  if (attention == nullptr || attention->gated || attention->value_norm.kind != Norm::Kind::kNone) {
    return false;
  }
  const Linear& values = attention->fused.name.empty() ? attention->value : attention->fused;
  if (values.name.empty()) return false;
  const int64_t size = attention->head_size;
  changes.Rows(values, {size, size, values.channels - attention->key_value_heads * size});
  changes.Columns(attention->output, {size});
  return true;
}

void TurnStream(const Decoder& decoder, Changes& changes) {
  const Turn stream{decoder.width};
  changes.Columns(decoder.embedding, stream);
  changes.Columns(decoder.head, stream, decoder.final_norm);
  for (const DecoderBlock& block : decoder.blocks) {
    const StreamUse use = UseOfStream(block);
    for (const auto& [norm, layers] : use.readings) {
      for (const Linear& layer : layers) changes.Columns(layer, stream, norm);
    }
    for (const Linear& layer : use.writers) changes.Rows(layer, stream);
  }
}

// Empty if nothing does.
std::string WhatFixesTheStream(const Decoder& decoder, bool keeps_tower) {
  if (!std::ranges::all_of(decoder.blocks, [](const DecoderBlock& block) {
        return UseOfStream(block).is_rotatable;
      })) {
    return "this family has norms after its branches";
  }
  return keeps_tower && !decoder.wrapper.empty() ? "the vision tower writes to it" : "";
}

}  // namespace

at::Tensor MixingMatrix(int64_t size) {
  const at::Generator generator = at::detail::createCPUGenerator(size);
  at::Tensor hadamard = at::full({1, 1}, 1, at::kFloat);
  while (size % (2 * hadamard.size(0)) == 0) {
    hadamard = at::cat({at::cat({hadamard, hadamard}, 1), at::cat({hadamard, hadamard.neg()}, 1)});
  }
  const int64_t rest = size / hadamard.size(0);
  const auto [q, r] = at::linalg_qr(at::randn({rest, rest}, generator, at::kDouble));
  // Libraries differ in the signs of a QR factorisation, and a run may resume on another machine.
  const at::Tensor odd = q.mul(r.diagonal().sign()).to(at::kFloat).contiguous();
  const at::Tensor signs = at::randint(2, {size, 1}, generator, at::kFloat).mul_(2).sub_(1);
  return at::kron(odd, hadamard).mul_(signs).div_(std::sqrt(hadamard.size(0)));
}

absl::StatusOr<Rotated> Rotate(const Checkpoint& source, const Model& model, bool keeps_tower) {
  if (model.modality != Modality::kText) {
    return Invalid("--rotate is for language models with RMS norms; leave it out");
  }
  const Decoder& decoder = *model.decoder;
  Changes changes(source);
  bool turns_heads = false;
  for (const DecoderBlock& block : decoder.blocks) turns_heads |= TurnValueHeads(block, changes);

  if (const std::string obstacle = WhatFixesTheStream(decoder, keeps_tower); !obstacle.empty()) {
    if (!turns_heads) {
      return Invalid("--rotate can turn neither this model's value heads, which are gated or ",
                     "normed, nor its residual stream, as ", obstacle, "; leave it out");
    }
    return Rotated{
        std::move(changes).Take(),
        absl::StrCat("only the value heads are rotated, and not the residual stream, as ", obstacle,
                     "; adapters made for the source no longer fit")};
  }
  TurnStream(decoder, changes);
  Rotated rotated{std::move(changes).Take(),
                  "the model is rotated, so adapters, prediction heads and vision projectors made "
                  "for the source no longer fit it"};
  Json config = source.config();
  config["tie_word_embeddings"] = false;
  if (Member(config, "text_config").is_object())
    config["text_config"]["tie_word_embeddings"] = false;
  rotated.source.set_config(std::move(config));
  if (!decoder.head.tied_to.empty()) {
    absl::StrAppend(&rotated.note, "; its head is no longer tied, which adds ",
                    FormatBytes(source.tensors().at(decoder.head.tied_to).bytes),
                    " unless it is quantized");
  }
  return rotated;
}

}  // namespace beacon
