#ifndef BEACON_TESTS_SERVER_SOLVER_JOBS_H_
#define BEACON_TESTS_SERVER_SOLVER_JOBS_H_

#include <ATen/core/Tensor.h>

#include <array>
#include <cstdint>

#include "common/layer.h"
#include "server/solver/backend.h"

namespace beacon::test {

inline constexpr std::array<Method, 5> kAllMethods = {
    Method::kBeaconPlus, Method::kBeacon, Method::kGptq, Method::kGptqStar, Method::kRtn};

// A seeded layer whose inputs are correlated and differ in size, as real ones do.
struct Layer {
  Layer(int64_t channels, int64_t inputs, int64_t rows, uint64_t seed = 1);

  // With Gram matrices, or with QR factors. `corrected` adds the float model's inputs.
  LayerJob GramJob(const SolverOptions& options, bool corrected = false) const;
  LayerJob FactorJob(const SolverOptions& options, bool corrected = false) const;
  at::Tensor OutputNorms() const;

  // Each channel's squared error over its squared output, from the inputs themselves in float64.
  at::Tensor Errors(const QuantizedWeight& quantized, bool corrected = false) const;

  at::Tensor weight;   // float32 [C, N]
  at::Tensor x;        // float64 [rows, N]: the partly quantized model's inputs.
  at::Tensor float_x;  // The float model's.
};

// Both solve all channels as one tile, and throw if the job is refused.
LayerResult Solve(LayerJob job);
ChannelResults SolveOn(solver::Backend& backend, LayerJob job, c10::Device device = c10::kCPU);

double Mean(const at::Tensor& tensor);
double Max(const at::Tensor& tensor);
// The share of channels whose codes all agree.
double Agreement(const ChannelResults& a, const ChannelResults& b);

}  // namespace beacon::test

#endif  // BEACON_TESTS_SERVER_SOLVER_JOBS_H_
