#ifndef BEACON_TESTS_CLIENT_EVALUATE_TENSOR_SAMPLES_H_
#define BEACON_TESTS_CLIENT_EVALUATE_TENSOR_SAMPLES_H_

#include <ATen/ops/tensor.h>

#include <utility>
#include <vector>

#include "client/data/samples.h"

namespace beacon::test {

// Token ids or images that are already in memory.
class TensorSamples final : public Samples {
 public:
  explicit TensorSamples(const at::Tensor& all, std::vector<int64_t> labels = {})
      : Samples({.size = all.size(0),
                 .tokens = all.dim() == 2 ? all.size(1) : 0,
                 .labels = std::move(labels)}),
        all_(all) {}

 private:
  absl::StatusOr<at::Tensor> Read(std::span<const int64_t> indices) const override {
    return all_.index_select(0, at::tensor(at::IntArrayRef(indices.data(), indices.size())));
  }

  at::Tensor all_;
};

}  // namespace beacon::test

#endif  // BEACON_TESTS_CLIENT_EVALUATE_TENSOR_SAMPLES_H_
