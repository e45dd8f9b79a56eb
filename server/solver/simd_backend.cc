#include <ATen/ops/empty.h>

#include <algorithm>
#include <utility>

#include "server/kernels/layout.h"
#include "server/kernels/simd.h"
#include "server/kernels/walk.h"
#include "server/solver/backend.h"
#include "server/solver/matrices.h"

namespace beacon::solver {
namespace {

using kernels::Matrix;
using kernels::Range;

// Channels that change layout together: a cache line of the tile.
constexpr int64_t kBand = 16;
// A product looks for a stop after this many of its factor's columns.
constexpr int64_t kColumnsBetweenStops = 1024;

class SimdBackend : public Backend {
 public:
  explicit SimdBackend(std::stop_token stop) : stop_(std::move(stop)) {}

  int64_t block_size() const override { return kernels::kSimdBlock; }

  at::Tensor Empty(int64_t rows, int64_t columns) override {
    // At a power of two apart, a column's entries would all fall into a few cache sets.
    const int64_t padding = columns % 128 == 0 ? kBand : 0;
    return Allocate(rows, columns + padding).narrow(1, 0, columns);
  }

  void Load(const at::Tensor& channels, const at::Tensor& factors, const at::Tensor& input_of_row,
            const at::Tensor& tile) override {
    const at::Tensor floats = channels.to(at::kFloat).contiguous();
    const Matrix from = View(floats);
    const Matrix to = View(tile);
    const at::Tensor scratch = ByChannel(kBand, to.rows);
    const Matrix band = View(scratch);
    for (int64_t first = 0; first < to.columns; first += kBand) {
      for (int64_t c = first; c < first + kBand; ++c) {
        if (c < from.rows) {
          kernels::Gather(from[c], input_of_row.const_data_ptr<int64_t>(), to.rows,
                          factors.const_data_ptr<float>()[c], band[c - first]);
        } else {
          std::fill_n(band[c - first], to.rows, 0.0F);
        }
      }
      kernels::Transpose(band, to.Columns({first, first + kBand}));
    }
  }

  at::Tensor Codes(const at::Tensor& tile, const at::Tensor& lows, const at::Tensor& row_of_input,
                   int64_t count) override {
    const int64_t inputs = tile.size(0);
    const at::Tensor lows_by_channel = lows.t().contiguous();
    const at::Tensor scratch = ByChannel(kBand, inputs);
    at::Tensor codes = at::empty({count, inputs}, at::kByte);
    for (int64_t c = 0; c < count; ++c) {
      if (c % kBand == 0) kernels::Transpose(View(tile).Columns({c, c + kBand}), View(scratch));
      kernels::GatherCodes(View(scratch)[c % kBand], row_of_input.const_data_ptr<int64_t>(), inputs,
                           View(lows_by_channel)[c], inputs / lows.size(0),
                           codes.data_ptr<uint8_t>() + c * inputs);
    }
    return codes;
  }

  void Run(const kernels::Step& step) override { kernels::RunSimd(step); }

  void AddProduct(const Matrix& a, const Matrix& b, float sign, const Matrix& out,
                  Precision precision) override {
    const auto add =
        precision == Precision::kRough ? kernels::AddRoughProduct : kernels::AddProduct;
    for (int64_t k = 0; k < a.columns && !stop_.stop_requested(); k += kColumnsBetweenStops) {
      const Range part{k, std::min(k + kColumnsBetweenStops, a.columns)};
      add(a.Columns(part), b.Rows(part), sign, out);
    }
  }

  void Sweep(const kernels::SweepState& state, int loops) override {
    const int64_t width = state.codes.columns;
    const at::Tensor scratch = ByChannel(3 * width, state.codes.rows);
    const auto transposed = [&](const Matrix& tile, int64_t slot) {
      const Matrix rows = View(scratch).Rows({slot * width, (slot + 1) * width});
      kernels::Transpose(tile, rows);
      return rows;
    };
    kernels::SweepState sparse = state;
    sparse.pull = transposed(state.pull, 0);
    sparse.gram_codes = transposed(state.gram_codes, 1);
    sparse.codes = transposed(state.codes, 2);
    kernels::SweepSparsely(sparse, loops, stop_);
    kernels::Transpose(sparse.gram_codes, state.gram_codes);
    kernels::Transpose(sparse.codes, state.codes);
  }

 private:
  // A row for each channel, with its padding cleared.
  static at::Tensor ByChannel(int64_t channels, int64_t inputs) {
    const at::Tensor padded = Allocate(channels, kernels::PaddedStride(inputs));
    const Matrix rows = View(padded);
    for (int64_t c = 0; c < channels; ++c) std::fill(rows[c] + inputs, rows[c + 1], 0.0F);
    return padded.narrow(1, 0, inputs);
  }

  std::stop_token stop_;
};

}  // namespace

std::unique_ptr<Backend> MakeSimdBackend(const std::stop_token& stop) {
  return std::make_unique<SimdBackend>(stop);
}

}  // namespace beacon::solver
