#include "client/pipeline/products.h"

#include <ATen/TensorIterator.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/linear.h>

#include <algorithm>
#include <atomic>
#include <functional>
#include <utility>
#include <vector>

#include "common/products/view.h"

namespace beacon {
namespace {

using kernels::kLaneMultiple;
using kernels::kRoughRun;
using kernels::Range;
using kernels::View;

constexpr int64_t kLeastSide = 128;
// A tile of the result stays in the second-level cache, beside a run of each operand.
constexpr int64_t kTileSide = 192;
// Whole vectors, and whole patches of the kernel's six rows.
constexpr int64_t kBand = 96;

int64_t Pieces(int64_t size, int64_t piece) { return (size + piece - 1) / piece; }
Range Piece(int64_t index, int64_t piece, int64_t size) {
  return {index * piece, std::min((index + 1) * piece, size)};
}

// On LibTorch's threads, which take tasks as they come free. An iterator is the way to them:
// at::parallel_for is serial in a program that is built without OpenMP, as this is.
void RunTasks(int64_t count, const std::function<void(int64_t)>& task) {
  std::atomic<int64_t> next = 0;
  const auto work = [&](char**, const int64_t*, int64_t) {
    for (int64_t index = next++; index < count; index = next++) task(index);
  };
  at::Tensor one_for_each_task = at::empty({count}, at::kByte);
  at::TensorIterator::nullary_op(one_for_each_task).for_each(work, /*grain_size=*/1);
}

bool CanRound(const at::Tensor& matrix) {
  return matrix.is_cpu() && matrix.scalar_type() == at::kFloat && kernels::HasRoughProducts() &&
         std::min(matrix.size(0), matrix.size(1)) >= kLeastSide &&
         (matrix.stride(1) == 1 || (matrix.stride(0) == 1 && matrix.size(0) % kLaneMultiple == 0));
}

std::vector<at::Tensor> ApplyLayersInIntegers(const Step& step, const Weights& weights,
                                              const at::Tensor& input) {
  const Vectors tokens(input.flatten(0, -2), true);
  std::vector<at::Tensor> outputs;
  outputs.reserve(step.layers.size());
  for (const Linear& layer : step.layers) {
    const at::Tensor bias = layer.has_bias ? weights.at(layer.BiasName()) : at::Tensor();
    outputs.push_back(tokens.Linear({weights.at(layer.WeightName()), true}, bias)
                          .unflatten(0, input.sizes().slice(0, input.dim() - 1)));
  }
  return outputs;
}

}  // namespace

Vectors::Vectors(at::Tensor matrix, bool in_integers) : matrix_(std::move(matrix)) {
  if (!in_integers || !CanRound(matrix_)) return;
  const int64_t count = matrix_.size(0);
  const int64_t terms = matrix_.size(1);
  const int64_t runs = Pieces(terms, kRoughRun);
  const int64_t room = Pieces(count, kLaneMultiple) * kLaneMultiple;
  words_ = at::empty({runs, room, kRoughRun / 2}, at::kInt);
  units_ = at::empty({runs, room}, at::kFloat);

  const bool is_by_row = matrix_.stride(1) == 1;
  const kernels::Matrix stored = View(is_by_row ? matrix_ : matrix_.t());
  const int64_t piece = is_by_row ? kLaneMultiple : 2 * kTileSide;
  RunTasks(Pieces(count, piece) * runs, [&](int64_t task) {
    const Range vectors = Piece(task / runs, piece, count);
    const Range run = Piece(task % runs, kRoughRun, terms);
    const kernels::RoundedRun to = Run(task % runs).From(vectors.begin);
    if (is_by_row) {
      kernels::RoundRows(stored.Rows(vectors).Columns(run), to);
    } else {
      kernels::RoundColumns(stored.Rows(run).Columns(vectors), to);
    }
  });
}

kernels::RoundedRun Vectors::Run(int64_t index) const {
  return {words_.data_ptr<int32_t>() + index * words_.stride(0),
          units_.data_ptr<float>() + index * units_.stride(0),
          kernels::RoundedRun::PairsFor(Piece(index, kRoughRun, matrix_.size(1)).size())};
}

bool Vectors::IsRoundedWith(const Vectors& others) const {
  return words_.defined() && others.words_.defined() && others.matrix_.size(0) % kLaneMultiple == 0;
}

void Vectors::AddRounded(const Vectors& others, Part part, const at::Tensor& out) const {
  TORCH_CHECK(matrix_.size(1) == others.matrix_.size(1) && out.size(0) == matrix_.size(0) &&
                  out.size(1) == others.matrix_.size(0) && out.stride(1) == 1,
              "the sizes of a product do not match");
  const kernels::Matrix sums = View(out);
  const int64_t across = Pieces(sums.columns, kTileSide);
  RunTasks(Pieces(sums.rows, kBand) * across, [&](int64_t task) {
    const Range rows = Piece(task / across, kBand, sums.rows);
    const Range columns =
        Piece(task % across, kTileSide, part == Part::kLower ? rows.end : sums.columns);
    for (int64_t run = 0; columns.size() > 0 && run < words_.size(0); ++run) {
      kernels::AddRoundedProduct(Run(run).From(rows.begin), others.Run(run).From(columns.begin),
                                 sums.Rows(rows).Columns(columns));
    }
  });
}

void Vectors::AddProducts(const Vectors& others, const at::Tensor& out) const {
  if (IsRoundedWith(others)) {
    AddRounded(others, Part::kWhole, out);
  } else {
    out.addmm_(matrix_, others.matrix_.t());
  }
}

void Vectors::AddLowerProducts(const at::Tensor& out) const {
  if (IsRoundedWith(*this)) {
    AddRounded(*this, Part::kLower, out);
    return;
  }
  // Narrow panels waste less above the diagonal, and wide ones multiply faster.
  const int64_t count = matrix_.size(0);
  const int64_t height = std::clamp<int64_t>(count / 8 / 48 * 48, 96, 768);
  for (int64_t panel = 0; panel < Pieces(count, height); ++panel) {
    const auto [begin, end] = Piece(panel, height, count);
    out.slice(0, begin, end)
        .slice(1, 0, end)
        .addmm_(matrix_.slice(0, begin, end), matrix_.slice(0, 0, end).t());
  }
}

at::Tensor Vectors::Linear(const Vectors& weight, const at::Tensor& bias) const {
  if (!IsRoundedWith(weight)) return at::linear(matrix_, weight.matrix_, bias);
  at::Tensor out = matrix_.new_empty({matrix_.size(0), weight.matrix_.size(0)});
  AddRounded(weight, Part::kWhole, bias.defined() ? out.copy_(bias) : out.zero_());
  return out;
}

LayerFunction LayersFor(bool in_integers) {
  return in_integers ? ApplyLayersInIntegers : ApplyLayers;
}

}  // namespace beacon
