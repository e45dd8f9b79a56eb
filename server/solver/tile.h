#ifndef BEACON_SERVER_SOLVER_TILE_H_
#define BEACON_SERVER_SOLVER_TILE_H_

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "server/kernels/steps.h"
#include "server/solver/backend.h"
#include "server/solver/problem.h"

namespace beacon::solver {

// Each [groups, T]. Codes run from `lows`, the paper's z, upward.
struct Grids {
  at::Tensor scales;
  at::Tensor lows;
};

// Some channels of a problem, and the linear algebra that the methods do on them. A matrix is
// float32 [N, T]: a row for each of the problem's rows, and a column for each channel, padded with
// zero channels. A number for each channel is float64 [T].
class Tile {
 public:
  Tile(const Problem& problem, Backend& backend, kernels::Range channels);

  const Problem& problem() const { return problem_; }
  Backend& backend() const { return backend_; }
  int64_t width() const { return width_; }

  const at::Tensor& weights() const { return weights_; }
  const at::Tensor& units() const { return units_; }
  // This tile's part of a [C] tensor, padded with `filler`.
  at::Tensor PartOf(const at::Tensor& of_channels, const at::Scalar& filler) const;

  // `problem().gram` times the weights. It is computed once, unless a method has it already.
  const at::Tensor& GramWeights();
  bool has_gram_weights() const { return gram_weights_.defined(); }
  void SetGramWeights(const at::Tensor& product) { gram_weights_ = product; }
  // (K - G) w: how the earlier layers' errors pull on the weights. Only with error correction.
  const at::Tensor& Drift();
  void SetDrift(const at::Tensor& drift) { drift_ = drift; }

  // With `copies` tiles side by side.
  at::Tensor Empty(int64_t copies = 1) const;
  at::Tensor Zeros(int64_t copies = 1) const { return Empty(copies).zero_(); }
  at::Tensor Copy(const at::Tensor& matrix) const { return Empty().copy_(matrix); }

  // out[to] += sign * square[to][from] * x[from], where `to` and `from` are rows. It is rough only
  // over those rows where the problem allows that.
  void Carry(const kernels::Matrix& square, kernels::Range to, kernels::Range from,
             const kernels::Matrix& x, float sign, const kernels::Matrix& out,
             Precision precision) const;
  at::Tensor Product(const at::Tensor& square, const at::Tensor& x, Precision precision) const;
  // out += that triangle of `square` times x.
  void AddTriangle(const at::Tensor& square, kernels::Triangle triangle, bool with_diagonal,
                   const at::Tensor& x, const at::Tensor& out, Precision precision) const;
  // Replaces x by V^-T x for the upper triangle, and by (D V)^-1 x for the lower. The first and
  // then the second make G^-1 x.
  void Substitute(const Factorization& factor, kernels::Triangle triangle,
                  const at::Tensor& x) const;

  // x^T diag(row_weights) y.
  at::Tensor Dot(const at::Tensor& x, const at::Tensor& y,
                 const at::Tensor& row_weights = {}) const;
  // x^T G x, undamped; x^T x if the job has no calibration.
  at::Tensor Energy(const at::Tensor& x) const;
  // The same, from x^T (G + diag(damping)) x. `damping` may be undefined.
  at::Tensor Undamped(const at::Tensor& energy, const at::Tensor& x,
                      const at::Tensor& damping) const;

  kernels::Grids ViewOf(const Grids& grids) const;

 private:
  void Pass(kernels::TriangleStep step, Precision precision) const;
  at::Tensor Load(const at::Tensor& of_channels, const at::Tensor& factors) const;

  const Problem& problem_;
  Backend& backend_;
  kernels::Range channels_;
  int64_t width_;
  at::Tensor units_;  // float64 [T]
  at::Tensor weights_;
  at::Tensor gram_weights_;
  at::Tensor drift_;
};

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_TILE_H_
