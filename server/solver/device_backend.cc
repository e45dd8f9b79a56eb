#include <ATen/Context.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <ATen/record_function.h>
#include <c10/core/StreamGuard.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

#include <algorithm>
#include <map>
#include <stdexcept>
#include <string>
#include <utility>

#include "server/kernels/threads.h"
#include "server/solver/backend.h"
#include "server/solver/matrices.h"

namespace beacon::solver {
namespace {

using kernels::Matrix;
using kernels::Range;

// A thread's work grows with the square of this, and the number of launches with its inverse.
constexpr int64_t kDeviceBlock = 64;
// Asking whether anything moved makes the host wait, so the default four sweeps never ask.
constexpr int kLoopsBetweenChecks = 4;

// A thread keeps its stream, because LibTorch caches freed memory stream by stream.
c10::Stream StreamOfThisThread(c10::Device device) {
  thread_local std::map<c10::DeviceIndex, c10::Stream> streams;
  if (!streams.contains(device.index())) {
    streams.emplace(device.index(),
                    c10::impl::getDeviceGuardImpl(device.type())->getStreamFromGlobalPool(device));
  }
  return streams.at(device.index());
}

class DeviceBackend : public Backend {
 public:
  DeviceBackend(c10::Device device, std::stop_token stop)
      : floats_(at::TensorOptions(device).dtype(at::kFloat)), stop_(std::move(stop)) {
    if (device.is_cuda()) stream_.reset_stream(StreamOfThisThread(device));
  }

  int64_t block_size() const override { return kDeviceBlock; }

  at::Tensor Empty(int64_t rows, int64_t columns) override {
    return at::empty({rows, columns}, floats_);
  }

  void Load(const at::Tensor& channels, const at::Tensor& factors, const at::Tensor& input_of_row,
            const at::Tensor& tile) override {
    const at::Tensor rows = channels.index_select(1, input_of_row).to(at::kFloat);
    tile.zero_().narrow(1, 0, rows.size(0)).copy_(rows.mul_(factors.unsqueeze(1)).t());
  }

  at::Tensor Codes(const at::Tensor& tile, const at::Tensor& lows, const at::Tensor& row_of_input,
                   int64_t count) override {
    const at::Tensor codes = tile.index_select(0, row_of_input);
    codes.view({lows.size(0), -1, lows.size(1)}).sub_(lows.unsqueeze(1));
    return codes.narrow(1, 0, count).to(at::kByte).t().contiguous();
  }

  void Run(const kernels::Step& step) override { Launch(step); }

  void AddProduct(const Matrix& a, const Matrix& b, float sign, const Matrix& out,
                  Precision /*precision*/) override {
    if (a.columns == 0 || stop_.stop_requested()) return;
    Wrap(out).addmm_(Wrap(a), Wrap(b), /*beta=*/1, /*alpha=*/sign);
  }

  void Sweep(const kernels::SweepState& state, int loops) override {
    const int64_t rows = state.codes.rows;
    const at::Tensor moves = Empty(rows, state.codes.columns);
    for (int loop = 0; loop < loops && !stop_.stop_requested(); ++loop) {
      if (loop > 0 && loop % kLoopsBetweenChecks == 0 && !moves.any().item<bool>()) return;
      for (int64_t begin = 0; begin < rows; begin += kDeviceBlock) {
        const Range block{begin, std::min(begin + kDeviceBlock, rows)};
        const Matrix block_moves = View(moves).Rows(block);
        Launch(kernels::SweepStep{{state.codes.columns}, block, state, block_moves});
        AddProduct(state.gram.Columns(block), block_moves, 1, state.gram_codes, Precision::kFull);
      }
    }
  }

 private:
  at::Tensor Wrap(const Matrix& m) const {
    return at::from_blob(m.data, {m.rows, m.columns}, {m.stride, 1}, floats_);
  }

  void Launch(const kernels::Launch& launch) const {
    RECORD_USER_SCOPE("beacon::launch");
    const c10::Device device = floats_.device();
    if (!device.is_cuda()) {
      kernels::LaunchOnHost(launch);
    } else if (const char* cause = kernels::LaunchOnCuda(
                   launch, device.index(), stream_.current_stream()->native_handle())) {
      throw std::runtime_error(std::string("CUDA error: ") + cause);
    }
  }

  at::TensorOptions floats_;
  std::stop_token stop_;
  c10::OptionalStreamGuard stream_;
  // TF32's ten bits would decide which codes move.
  at::NoTF32Guard full_precision_;
};

}  // namespace

std::unique_ptr<Backend> MakeDeviceBackend(c10::Device device, const std::stop_token& stop) {
  return std::make_unique<DeviceBackend>(device, stop);
}

}  // namespace beacon::solver
