#ifndef BEACON_SERVER_SOLVER_MATRICES_H_
#define BEACON_SERVER_SOLVER_MATRICES_H_

// Makes the square matrices of a job, on as many threads as LibTorch gives the caller.

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <optional>
#include <stop_token>

#include "common/products/view.h"
#include "server/kernels/steps.h"
#include "server/solver/problem.h"

namespace beacon::solver {

using kernels::View;

// On a GPU this waits for the worker's own stream, while other workers' tiles run on.
at::Tensor ToHost(const at::Tensor& tensor);
// The first `count` channels of a tile's numbers, on the CPU, with a row for each channel.
at::Tensor ToChannels(const at::Tensor& of_tile, int64_t count, c10::ScalarType type);

// Uninitialised float32 on the CPU, in huge pages where the system has them.
at::Tensor Allocate(int64_t rows, int64_t columns);

// result[i][j] = factor * square[order[i]][order[j]], in rows padded as the kernels want them.
at::Tensor Arrange(const at::Tensor& square, const at::Tensor& order, float factor);

// What `strength` of damping adds to this diagonal: nothing for a dead input.
at::Tensor DampingTerms(const at::Tensor& diagonal, int64_t live_inputs, double strength);

// Factors an arranged, undamped Gram matrix. Raises `strength` if it must, within a bound. The
// work is done on `device`, unless that is missing or cannot do it; the result is on the CPU.
absl::StatusOr<Factorization> Factorize(const at::Tensor& gram, int64_t live_inputs,
                                        double& strength, const std::stop_token& stop,
                                        std::optional<c10::Device> device);

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_MATRICES_H_
