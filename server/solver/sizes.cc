// How much memory a job takes, and how it is cut into tiles.

#include <algorithm>

#include "common/method.h"
#include "server/kernels/simd.h"
#include "server/solver/solver.h"

namespace beacon {
namespace {

// Shapes come from a header, so sums are made in double and stop short of overflowing.
int64_t Bytes(double floats) { return static_cast<int64_t>(std::min(floats * 4, 0x1p60)); }

// The N x N matrices of Problem that a job keeps, of those that do not serve error correction.
int PlainSquares(const SolverOptions& options) {
  const MethodTraits& method = TraitsOf(options.method);
  const bool sweeps_groups =
      method.sweeps && options.group_size > 0 && options.grid == Grid::kUniform;
  // `gram`, `factor` and `gram_by_input`.
  return 1 + (method.feeds_back ? 1 : 0) + (sweeps_groups ? 1 : 0);
}

// `blend` and `blend_transposed`.
int GreedySquares(const SolverOptions& options) {
  return TraitsOf(options.method).needs_square_cross ? 2 : 0;
}

}  // namespace

MemoryEstimate EstimateMemory(const JobShape& shape) {
  const auto channels = static_cast<double>(shape.channels);
  const auto inputs = static_cast<double>(shape.inputs);
  const auto stride = static_cast<double>(kernels::PaddedStride(shape.inputs));
  const double groups = shape.options.group_size > 0 ? inputs / shape.options.group_size : 1;
  const double upload = static_cast<double>(shape.upload_bytes) / 4;
  const bool corrected = shape.has_float_inputs && ErrorCorrectionOf(shape.options) > 0;
  // Weights take at least two bytes each; an upload without room for more has no calibration.
  const bool calibrated =
      TraitsOf(shape.options.method).needs_calibration || upload > channels * inputs / 2;

  const double square = calibrated ? inputs * stride : 0;
  // For each channel and input: orders, units, diagonals and their temporaries, as float64 at most.
  const double vectors = 32 * (channels + stride);
  // Correction may add `cross` and `projector`.
  const int squares =
      PlainSquares(shape.options) + (corrected ? 2 + GreedySquares(shape.options) : 0);
  const double kept = squares * square + vectors;
  // A matrix is widened to float32 before it is arranged. Factors are widened and scaled, and
  // their products made, before that.
  const int passing = shape.has_factors ? (corrected ? 4 : 2) : 1;
  const double arranging = (passing + (corrected ? 2 : 1)) * square + vectors;
  // A group's share is its candidates' scales, their zero points and the results, as float64 at
  // most.
  const double tile = TraitsOf(shape.options.method).tile_matrices * stride + 48 * groups + 64;
  return {.host = Bytes(upload + std::max(kept, arranging)),
          .device = Bytes(kept + (corrected ? 2 : 1) * channels * inputs),
          .per_channel = Bytes(tile)};
}

int64_t LikelyHostBytes(const JobShape& shape, bool has_square_cross) {
  // An uploaded square is freed once it has been arranged, so only further ones add to the upload.
  int further = PlainSquares(shape.options) - 1;
  if (shape.has_float_inputs) ++further;  // The projector, unless output_norms come.
  if (has_square_cross) further += GreedySquares(shape.options);
  const auto inputs = static_cast<double>(shape.inputs);
  return shape.upload_bytes + Bytes(std::max(further, 1) * inputs * inputs);
}

int64_t TileChannels(const JobShape& shape, c10::DeviceType device) {
  // A GPU runs a thread for each channel, and wants thousands.
  if (device != c10::DeviceType::CPU) return shape.inputs > 8192 ? 1024 : 2048;
  // Each tile reads the factors once a pass. Those that outgrow the cache are worth a wider tile.
  if (shape.inputs >= 2048) return 128;
  return shape.inputs >= 384 ? 64 : 32;
}

}  // namespace beacon
