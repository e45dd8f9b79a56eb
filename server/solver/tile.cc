#include "server/solver/tile.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/zeros_like.h>

#include <algorithm>

#include "server/kernels/walk.h"
#include "server/solver/matrices.h"

namespace beacon::solver {

using kernels::kLaneMultiple;
using kernels::Range;
using kernels::Triangle;

Tile::Tile(const Problem& problem, Backend& backend, Range channels)
    : problem_(problem),
      backend_(backend),
      channels_(channels),
      width_((channels.size() + kLaneMultiple - 1) / kLaneMultiple * kLaneMultiple),
      units_(PartOf(problem.units, 1).to(at::kDouble)),
      weights_(Load(problem.weight,
                    problem.units.slice(0, channels.begin, channels.end).reciprocal())) {}

at::Tensor Tile::PartOf(const at::Tensor& of_channels, const at::Scalar& filler) const {
  return at::constant_pad_nd(of_channels.slice(0, channels_.begin, channels_.end),
                             {0, width_ - channels_.size()}, filler);
}

at::Tensor Tile::Load(const at::Tensor& of_channels, const at::Tensor& factors) const {
  at::Tensor tile = Empty();
  backend_.Load(of_channels.slice(0, channels_.begin, channels_.end), factors,
                problem_.input_of_row, tile);
  return tile;
}

const at::Tensor& Tile::GramWeights() {
  // With correction it is subtracted from K w, and must keep its digits. Without, its error enters
  // both sides of a sweep's comparison and cancels.
  const Precision precision = problem_.correction > 0 ? Precision::kFull : Precision::kRough;
  if (!gram_weights_.defined()) gram_weights_ = Product(problem_.gram, weights_, precision);
  return gram_weights_;
}

const at::Tensor& Tile::Drift() {
  if (drift_.defined()) return drift_;
  const Problem& p = problem_;
  drift_ = p.cross.defined()
               ? Product(p.cross, weights_, Precision::kFull)
               : Load(p.weighted_cross, p.cross_factors.slice(0, channels_.begin, channels_.end));
  drift_.sub_(GramWeights());
  if (p.gram_damping.defined()) drift_.addcmul_(weights_, p.gram_damping.unsqueeze(1));
  drift_.index_fill_(0, p.dead_rows, 0);
  return drift_;
}

at::Tensor Tile::Empty(int64_t copies) const {
  return backend_.Empty(problem_.inputs, copies * width_);
}

void Tile::Carry(const kernels::Matrix& square, Range to, Range from, const kernels::Matrix& x,
                 float sign, const kernels::Matrix& out, Precision precision) const {
  const auto add = [&](Range part, Precision part_precision) {
    if (part.size() == 0) return;
    backend_.AddProduct(square.Rows(to).Columns(part), x.Rows(part), sign, out.Rows(to),
                        part_precision);
  };
  const Range even = precision == Precision::kRough ? problem_.even_rows : Range{};
  const Range rough{std::clamp(even.begin, from.begin, from.end),
                    std::clamp(even.end, from.begin, from.end)};
  add({from.begin, rough.begin}, Precision::kFull);
  add(rough, Precision::kRough);
  add({rough.end, from.end}, Precision::kFull);
}

at::Tensor Tile::Product(const at::Tensor& square, const at::Tensor& x, Precision precision) const {
  at::Tensor out = Zeros();
  const Range all{0, problem_.inputs};
  Carry(View(square), all, all, View(x), 1, View(out), precision);
  return out;
}

void Tile::Pass(kernels::TriangleStep step, Precision precision) const {
  kernels::Walk(
      {0, problem_.inputs}, step.triangle, backend_.block_size(),
      [&](Range block) {
        step.block = block;
        backend_.Run(step);
      },
      [&](Range to, Range from) {
        Carry(step.matrix, to, from, step.source, step.sign, step.out, precision);
      });
}

void Tile::AddTriangle(const at::Tensor& square, Triangle triangle, bool with_diagonal,
                       const at::Tensor& x, const at::Tensor& out, Precision precision) const {
  Pass({{width_}, {}, triangle, View(square), View(x), View(out), 1, with_diagonal, nullptr},
       precision);
}

void Tile::Substitute(const Factorization& factor, Triangle triangle, const at::Tensor& x) const {
  const float* factors =
      triangle == Triangle::kLower ? factor.inverse_pivots.const_data_ptr<float>() : nullptr;
  Pass({{width_}, {}, triangle, View(factor.matrix), View(x), View(x), -1, false, factors},
       Precision::kFull);
}

at::Tensor Tile::Dot(const at::Tensor& x, const at::Tensor& y,
                     const at::Tensor& row_weights) const {
  at::Tensor out = at::zeros_like(units_);
  const float* weights = row_weights.defined() ? row_weights.const_data_ptr<float>() : nullptr;
  backend_.Run(kernels::DotStep{{width_}, View(x), View(y), weights, out.data_ptr<double>()});
  return out;
}

at::Tensor Tile::Energy(const at::Tensor& x) const {
  if (!problem_.gram.defined()) return Dot(x, x);
  // G is symmetric, so one triangle is enough.
  const at::Tensor half = Zeros();
  AddTriangle(problem_.gram, Triangle::kLower, /*with_diagonal=*/false, x, half, Precision::kRough);
  return Undamped(Dot(x, half) * 2 + Dot(x, x, problem_.diagonal), x, problem_.gram_damping);
}

at::Tensor Tile::Undamped(const at::Tensor& energy, const at::Tensor& x,
                          const at::Tensor& damping) const {
  return damping.defined() ? energy - Dot(x, x, damping) : energy;
}

kernels::Grids Tile::ViewOf(const Grids& grids) const {
  return {View(grids.scales), View(grids.lows), problem_.group_of_row.const_data_ptr<int64_t>(),
          problem_.options.levels};
}

}  // namespace beacon::solver
