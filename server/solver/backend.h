#ifndef BEACON_SERVER_SOLVER_BACKEND_H_
#define BEACON_SERVER_SOLVER_BACKEND_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <memory>
#include <stop_token>

#include "server/kernels/steps.h"

namespace beacon::solver {

// A rough product may be off by 2e-4 of its terms. That is harmless where the operand is a rounding
// error, whose product is wanted to a small fraction of a grid step and no better.
enum class Precision { kFull, kRough };

// Where a tile's arithmetic runs. The methods are written once against this. One thread uses it,
// for one tile. Once that has been stopped, products and sweeps may return with their work undone.
class Backend {
 public:
  virtual ~Backend() = default;

  // The most rows that a step should walk between two products.
  virtual int64_t block_size() const = 0;

  // Uninitialised float32, whose rows may be padded.
  virtual at::Tensor Empty(int64_t rows, int64_t columns) = 0;
  // tile[t][c] = factors[c] * channels[c][input_of_row[t]]. Columns beyond the channels are zero.
  virtual void Load(const at::Tensor& channels, const at::Tensor& factors,
                    const at::Tensor& input_of_row, const at::Tensor& tile) = 0;
  // uint8 [count, N], on the backend's device: a tile's codes counted from their groups' `lows`.
  virtual at::Tensor Codes(const at::Tensor& tile, const at::Tensor& lows,
                           const at::Tensor& row_of_input, int64_t count) = 0;

  virtual void Run(const kernels::Step& step) = 0;
  // out += sign * a b
  virtual void AddProduct(const kernels::Matrix& a, const kernels::Matrix& b, float sign,
                          const kernels::Matrix& out, Precision precision) = 0;
  // Up to `loops` of Beacon's sweeps over a tile.
  virtual void Sweep(const kernels::SweepState& state, int loops) = 0;
};

// Highway kernels, on the calling thread.
std::unique_ptr<Backend> MakeSimdBackend(const std::stop_token& stop);

// LibTorch's products and a thread for each channel. On CUDA it moves the calling thread to a
// stream of its own while it lives, so that two workers overlap on one device. On the CPU it runs
// the same calls and the threads' bodies in a loop, which is slow, and is how it is checked without
// a GPU.
std::unique_ptr<Backend> MakeDeviceBackend(c10::Device device, const std::stop_token& stop);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_BACKEND_H_
