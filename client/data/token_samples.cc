#include "client/data/token_samples.h"

#include <ATen/ops/empty.h>
#include <xxhash.h>

#include <algorithm>
#include <utility>

namespace beacon::data {
namespace {

class TokenSamples : public Samples {
 public:
  TokenSamples(Summary summary, std::vector<int32_t> windows)
      : Samples(std::move(summary)), windows_(std::move(windows)) {}

 private:
  absl::StatusOr<at::Tensor> Read(std::span<const int64_t> indices) const override {
    at::Tensor batch = at::empty({std::ssize(indices), tokens()}, at::kLong);
    int64_t* row = batch.data_ptr<int64_t>();
    for (const int64_t index : indices) {
      row = std::copy_n(windows_.begin() + index * tokens(), tokens(), row);
    }
    return batch;
  }

  std::vector<int32_t> windows_;
};

}  // namespace

std::unique_ptr<Samples> MakeTokenSamples(Samples::Summary summary, std::vector<int32_t> windows) {
  summary.size = std::ssize(windows) / summary.tokens;
  summary.available = std::max(summary.available, summary.size);
  summary.fingerprint =
      XXH3_64bits_withSeed(windows.data(), windows.size() * sizeof(int32_t), summary.tokens);
  return std::make_unique<TokenSamples>(std::move(summary), std::move(windows));
}

}  // namespace beacon::data
