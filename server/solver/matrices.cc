#include "server/solver/matrices.h"

#include <ATen/Parallel.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/where.h>
#include <ATen/record_function.h>
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <thread>
#include <vector>

#include "common/status.h"
#include "server/kernels/factor.h"
#include "server/kernels/layout.h"
#include "server/kernels/simd.h"
#include "server/solver/constants.h"
#include "server/solver/device_factor.h"

namespace beacon::solver {
namespace {

// Below this many inputs, starting threads costs more than they save.
constexpr int64_t kLeastParallelInputs = 512;

kernels::ForEach ThreadsFor(int64_t inputs) {
  const int64_t threads = inputs < kLeastParallelInputs ? 1 : at::get_num_threads();
  return [threads](int64_t count, const std::function<void(int64_t)>& task) {
    std::atomic<int64_t> next = 0;
    const auto work = [&] {
      for (int64_t i = next++; i < count; i = next++) task(i);
    };
    std::vector<std::jthread> others;
    for (int64_t i = 1; i < std::min(threads, count); ++i) others.emplace_back(work);
    work();
  };
}

// A padded square whose rows `fill(t, row)` writes.
at::Tensor MakeSquare(int64_t size, const std::function<void(int64_t, float*)>& fill) {
  constexpr int64_t kRowsPerTask = 128;
  const at::Tensor padded = Allocate(size, kernels::PaddedStride(size));
  const kernels::Matrix rows = View(padded);
  ThreadsFor(size)((size + kRowsPerTask - 1) / kRowsPerTask, [&](int64_t task) {
    for (int64_t t = task * kRowsPerTask; t < std::min((task + 1) * kRowsPerTask, size); ++t) {
      fill(t, rows[t]);
      std::fill(rows[t] + size, rows[t] + rows.columns, 0.0F);
    }
  });
  return padded.narrow(1, 0, size);
}

// A GPU may be too full, or lack its linear algebra library. A broken one fails the job's tiles.
bool Factor(const at::Tensor& matrix, std::optional<c10::Device> device,
            const std::stop_token& stop) {
  if (device) {
    const absl::StatusOr<bool> done = CatchExceptions(
        [&]() -> absl::StatusOr<bool> { return FactorOn(*device, matrix, kLeastPivot); });
    if (done.ok()) return *done;
  }
  return kernels::Factor(View(matrix), kLeastPivot, ThreadsFor(matrix.size(0)), stop);
}

}  // namespace

at::Tensor ToHost(const at::Tensor& tensor) {
  RECORD_USER_SCOPE("beacon::to_host");
  return tensor.cpu();
}

at::Tensor ToChannels(const at::Tensor& of_tile, int64_t count, c10::ScalarType type) {
  return ToHost(of_tile.narrow(-1, 0, count).t().to(type).contiguous());
}

at::Tensor Allocate(int64_t rows, int64_t columns) {
  constexpr size_t kHugePage = size_t{2} << 20;
  at::Tensor tensor = at::empty({rows, columns}, at::kFloat);
  void* start = tensor.data_ptr();
  size_t bytes = tensor.nbytes();
  if (std::align(kHugePage, kHugePage, start, bytes) != nullptr) {
    madvise(start, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);  // Only a hint.
  }
  return tensor;
}

at::Tensor Arrange(const at::Tensor& square, const at::Tensor& order, float factor) {
  const at::Tensor floats = square.to(at::kFloat).contiguous();
  const kernels::Matrix from = View(floats);
  const int64_t* picks = order.const_data_ptr<int64_t>();
  return MakeSquare(from.rows, [&](int64_t t, float* row) {
    kernels::Gather(from[picks[t]], picks, from.rows, factor, row);
  });
}

at::Tensor DampingTerms(const at::Tensor& diagonal, int64_t live_inputs, double strength) {
  const double median =
      std::get<0>(diagonal.kthvalue(diagonal.size(0) - live_inputs / 2)).item<double>();
  return at::where(diagonal > 0, (diagonal + kDampingFloor * median) * strength, 0.0);
}

absl::StatusOr<Factorization> Factorize(const at::Tensor& gram, int64_t live_inputs,
                                        double& strength, const std::stop_token& stop,
                                        std::optional<c10::Device> device) {
  const kernels::Matrix from = View(gram);
  while (true) {
    Factorization result;
    result.damping = DampingTerms(gram.diagonal(), live_inputs, strength);
    result.matrix =
        MakeSquare(from.rows, [&](int64_t t, float* row) { std::copy_n(from[t], from.rows, row); });
    const at::Tensor pivots = result.matrix.diagonal().add_(result.damping);
    if (Factor(result.matrix, device, stop)) {
      result.inverse_pivots = at::where(pivots > 0, pivots.reciprocal(), 0.0);
      return result;
    }
    if (stop.stop_requested()) return absl::CancelledError("the job was stopped");
    if (strength >= kMostExtraDamping) {
      return Invalid("gram is not positive semi-definite, even with a damping of ", strength,
                     "; send X^T X of the layer's inputs, summed in float32 or better");
    }
    strength = std::clamp(strength * 10, kLeastExtraDamping, kMostExtraDamping);
  }
}

}  // namespace beacon::solver
