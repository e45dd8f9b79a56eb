#ifndef BEACON_SERVER_SOLVER_PROBLEM_H_
#define BEACON_SERVER_SOLVER_PROBLEM_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <optional>
#include <stop_token>

#include "common/layer.h"
#include "server/kernels/steps.h"

namespace beacon::solver {

// G + diag(damping) = V^T D V, as kernels::Factor leaves it.
struct Factorization {
  at::Tensor matrix;          // [N, N]
  at::Tensor inverse_pivots;  // [N]: 1 / D, and zero for a dead input.
  at::Tensor damping;         // [N]
};

// What all tiles of a job share. Tensors that the method does not need are undefined.
//
// "Rows" are the inputs by decreasing G_tt, so dead inputs come last. In a typed grid each
// group's inputs stay together, and it is the groups, and the inputs in each, that decrease. Every
// vector and matrix over the inputs is in that order unless it says otherwise. The calibration is
// divided by a power of two, and so is each channel, which keeps float32 in range and changes no
// code.
struct Problem {
  SolverOptions options;
  int64_t inputs = 0;
  int64_t live_inputs = 0;
  int64_t groups = 1;
  // The strength of error correction; zero if the job has nothing to correct with.
  double correction = 0;
  // The rows that a rough product may sum over.
  kernels::Range even_rows;

  at::Tensor input_of_row;  // int64 [N]
  at::Tensor row_of_input;  // int64 [N]
  at::Tensor group_of_row;  // int64 [N]
  at::Tensor dead_rows;     // int64

  // As sent, with the inputs in their own order.
  at::Tensor weight;
  at::Tensor weighted_cross;
  at::Tensor units;           // [C]: the power of two that a channel is divided by.
  at::Tensor cross_factors;   // [C]: brings a row of `weighted_cross` into these units.
  at::Tensor is_constant;     // bool [C]
  at::Tensor output_squares;  // float64 [C]: |X w|^2.

  at::Tensor gram;           // G + diag(gram_damping)
  at::Tensor gram_damping;   // Only the methods that sweep have any.
  at::Tensor diagonal;       // Of `gram`, padded with zeros.
  at::Tensor gram_by_input;  // `gram` in the inputs' own order, where groups are contiguous.
  at::Tensor cross;          // K
  // For the greedy pass: K at the strength asked for, damped, and its transpose.
  at::Tensor blend;
  at::Tensor blend_transposed;

  Factorization factor;
  // Barely damped. Where |X w| was not sent, it tells how much of X w any weights could reach.
  Factorization projector;

  Problem To(c10::Device device) const;
};

absl::StatusOr<Problem> MakeProblem(LayerJob job, LayerNotes& notes, const std::stop_token& stop,
                                    std::optional<c10::Device> factor_device = {});

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_PROBLEM_H_
