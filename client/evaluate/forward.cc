#include "client/evaluate/forward.h"

#include <ATen/TensorOperators.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <cmath>

#include "client/models/mixture.h"
#include "common/status.h"

namespace beacon {
namespace {

// Enough rows for matrix products to run at full speed, and few enough to stay near the cache.
constexpr int64_t kBatchTokens = 2048;
constexpr int64_t kPieceLogits = 6 << 20;
constexpr int64_t kMinPieceRows = 64;

int64_t TokensPerSample(const Model& model, const Samples& samples) {
  return model.modality == Modality::kText ? samples.tokens() : model.max_tokens;
}

absl::Status CheckText(const Model& model, const Samples& samples) {
  if (samples.tokens() > model.max_tokens) {
    return Invalid("windows of ", samples.tokens(), " tokens pass the model's limit of ",
                   model.max_tokens, "; lower --sequence-length");
  }
  ASSIGN_OR_RETURN(const at::Tensor ids, samples.Range(0, samples.size()));
  if (const auto largest = ids.max().item<int64_t>(); largest >= model.classes) {
    return Invalid("the text has the token id ", largest, ", but the model has only ",
                   model.classes, " tokens; use the model's own tokenizer");
  }
  return absl::OkStatus();
}

absl::Status CheckImages(const Model& model, const Samples& samples) {
  ASSIGN_OR_RETURN(const at::Tensor image, samples.Range(0, 1));
  if (image.size(2) != model.image_height || image.size(3) != model.image_width) {
    return Invalid("images are preprocessed to ", image.size(2), " x ", image.size(3),
                   ", but the model takes ", model.image_height, " x ", model.image_width,
                   "; correct the size in its preprocessing config");
  }
  for (const int64_t label : samples.labels()) {
    if (label >= 0 && label < model.classes) continue;
    return Invalid("an image has the label ", label, ", but the model's classes are 0 to ",
                   model.classes - 1, "; correct the labels");
  }
  return absl::OkStatus();
}

// One chunk of samples on its way through the networks.
class Chunk {
 public:
  Chunk(std::span<const Network> networks, c10::Device device, Meter& meter)
      : networks_(networks), device_(device), meter_(meter), batches_(networks.size()) {}

  absl::Status Embed(const Samples& samples, std::span<const int64_t> indices, size_t batch_size) {
    ASSIGN_OR_RETURN(const std::vector<Weights> weights, LoadEnds(/*heads=*/false));
    for (size_t first = 0; first < indices.size(); first += batch_size) {
      const auto chosen = indices.subspan(first, std::min(batch_size, indices.size() - first));
      ASSIGN_OR_RETURN(const at::Tensor inputs, samples.Batch(chosen));
      for (size_t n = 0; n < networks_.size(); ++n) {
        batches_[n].push_back(
            RunBlock(networks_[n].model.blocks.front(), weights[n], inputs.to(device_)));
        RETURN_IF_ERROR(meter_.Advance(chosen.size()));
      }
    }
    return absl::OkStatus();
  }

  absl::Status Transform() {
    for (size_t n = 0; n < networks_.size(); ++n) {
      const std::vector<Block>& blocks = networks_[n].model.blocks;
      for (const Block& block : std::span(blocks).subspan(1, blocks.size() - 2)) {
        RETURN_IF_ERROR(RunBlockOnBatches(
            networks_[n].checkpoint, block, {.device = device_}, batches_[n],
            [this](const at::Tensor& batch) { return meter_.Advance(batch.size(0)); }));
      }
    }
    return absl::OkStatus();
  }

  absl::Status Predict(int64_t first_row, const PieceVisitor& visit) {
    ASSIGN_OR_RETURN(const std::vector<Weights> weights, LoadEnds(/*heads=*/true));
    for (size_t b = 0; b < batches_[0].size(); ++b) {
      std::vector<std::vector<at::Tensor>> pieces;
      pieces.reserve(networks_.size());
      for (size_t n = 0; n < networks_.size(); ++n) {
        pieces.push_back(HeadPieces(networks_[n].model, batches_[n][b]));
      }
      for (size_t p = 0; p < pieces[0].size(); ++p) {
        std::vector<at::Tensor> outputs(networks_.size());
        for (size_t n = 0; n < networks_.size(); ++n) {
          ASSIGN_OR_RETURN(outputs[n], LogProbabilities(networks_[n], weights[n], pieces[n][p]));
        }
        visit(first_row, outputs);
        first_row += outputs[0].size(0);
        RETURN_IF_ERROR(meter_.Advance(0));
      }
      RETURN_IF_ERROR(meter_.Advance(batches_[0][b].size(0) * networks_.size()));
    }
    return absl::OkStatus();
  }

 private:
  absl::StatusOr<std::vector<Weights>> LoadEnds(bool heads) const {
    std::vector<Weights> weights;
    for (const auto& [model, checkpoint] : networks_) {
      const Block& block = heads ? model.blocks.back() : model.blocks.front();
      ASSIGN_OR_RETURN(weights.emplace_back(), LoadWeights(checkpoint, block, device_));
    }
    return weights;
  }

  static absl::StatusOr<at::Tensor> LogProbabilities(const Network& network, const Weights& weights,
                                                     const at::Tensor& piece) {
    const at::Tensor logits = RunBlock(network.model.blocks.back(), weights, piece).flatten(0, 1);
    if (!std::isfinite(logits.sum().item<float>())) {
      return absl::DataLossError(absl::StrCat(network.checkpoint.folder().string(),
                                              ": the model's output holds a NaN or an infinity; ",
                                              "check its weights"));
    }
    return logits.log_softmax(1);
  }

  std::span<const Network> networks_;
  c10::Device device_;
  Meter& meter_;
  std::vector<std::vector<at::Tensor>> batches_;  // For each network.
};

}  // namespace

absl::Status Meter::Advance(int64_t work) {
  done_ += work;
  if (progress_ && work > 0) progress_(done_, total_);
  return stop_token_.stop_requested() ? absl::CancelledError("stopped on request")
                                      : absl::OkStatus();
}

absl::Status CheckSamples(const Model& model, const Samples& samples) {
  if (model.modality == Modality::kText) {
    if (samples.tokens() == 0) return Invalid("a language model was given images; give it text");
    return CheckText(model, samples);
  }
  if (samples.tokens() > 0) return Invalid("a vision model was given text; give it images");
  return CheckImages(model, samples);
}

int64_t RowsPerSample(const Samples& samples) { return std::max<int64_t>(samples.tokens(), 1); }

std::vector<at::Tensor> HeadPieces(const Model& model, const at::Tensor& hidden) {
  if (model.modality == Modality::kImage) return {hidden};
  return hidden.reshape({1, -1, model.width})
      .split(std::max(kPieceLogits / model.classes, kMinPieceRows), 1);
}

absl::Status RunNetworks(std::span<const Network> networks, const Samples& samples,
                         std::span<const int64_t> indices, const ForwardOptions& options,
                         Meter& meter, const PieceVisitor& visit) {
  const c10::NoGradGuard no_gradients;
  int64_t sample_bytes = 0;
  for (const Network& network : networks) {
    sample_bytes += TokensPerSample(network.model, samples) * network.model.width * sizeof(float);
  }
  const int64_t batch_size =
      std::max<int64_t>(kBatchTokens / TokensPerSample(networks[0].model, samples), 1);
  // Whole batches, so that the budget changes no result.
  const size_t chunk_size =
      std::max<int64_t>(options.activation_bytes / (sample_bytes * batch_size), 1) * batch_size;
  for (size_t first = 0; first < indices.size(); first += chunk_size) {
    Chunk chunk(networks, options.device, meter);
    RETURN_IF_ERROR(chunk.Embed(
        samples, indices.subspan(first, std::min(chunk_size, indices.size() - first)), batch_size));
    RETURN_IF_ERROR(chunk.Transform());
    RETURN_IF_ERROR(chunk.Predict(first * RowsPerSample(samples), visit));
  }
  return absl::OkStatus();
}

double SumOfKl(const at::Tensor& reference, const at::Tensor& other) {
  return reference.exp().mul_(reference - other).sum(1).sum(at::kDouble).item<double>();
}

}  // namespace beacon
