// How much memory a job takes, and how it is cut into tiles.

#include <algorithm>

#include "server/kernels/simd.h"
#include "server/solver/solver.h"

namespace beacon {
namespace {

// Shapes come from a header, so sums are made in double and stop short of overflowing.
int64_t Bytes(double floats) { return static_cast<int64_t>(std::min(floats * 4, 0x1p60)); }

// The N x N matrices that a prepared job keeps.
int KeptSquares(const JobShape& shape, bool corrected) {
  const Method method = shape.options.method;
  int squares = 1;
  if (method != Method::kRtn && method != Method::kBeacon) ++squares;
  if (method == Method::kBeaconPlus && shape.options.group_size > 0) ++squares;
  if (corrected) squares += method == Method::kBeacon ? 4 : 2;
  return squares;
}

// The N x T matrices that a tile holds at its peak.
int TileMatrices(Method method) { return method == Method::kBeaconPlus ? 24 : 14; }

}  // namespace

MemoryEstimate EstimateMemory(const JobShape& shape) {
  const auto channels = static_cast<double>(shape.channels);
  const auto inputs = static_cast<double>(shape.inputs);
  const auto stride = static_cast<double>(kernels::PaddedStride(shape.inputs));
  const double groups = shape.options.group_size > 0 ? inputs / shape.options.group_size : 1;
  const double upload = static_cast<double>(shape.upload_bytes) / 4;
  const bool corrected = shape.has_float_inputs && ErrorCorrectionOf(shape.options) > 0;
  // Weights take at least two bytes each; an upload without room for more has no calibration.
  const bool calibrated = shape.options.method != Method::kRtn || upload > channels * inputs / 2;

  const double square = calibrated ? inputs * stride : 0;
  const double vectors = 32 * (channels + stride);
  const double kept = KeptSquares(shape, corrected) * square + vectors;
  // A matrix is widened to float32 before it is arranged. Factors are widened and scaled, and
  // their products made, before that.
  const int passing = shape.has_factors ? (corrected ? 4 : 2) : 1;
  const double arranging = (passing + (corrected ? 2 : 1)) * square + vectors;
  return {.host = Bytes(upload + std::max(kept, arranging)),
          .device = Bytes(kept + (corrected ? 2 : 1) * channels * inputs),
          .per_channel = Bytes(TileMatrices(shape.options.method) * stride + 48 * groups + 64)};
}

int64_t LikelyHostBytes(const JobShape& shape, bool has_square_cross) {
  const Method method = shape.options.method;
  // An uploaded square is freed once it has been arranged, so only further ones add to the upload.
  int further = KeptSquares(shape, /*corrected=*/false) - 1;
  if (shape.has_float_inputs && method != Method::kBeaconPlus) ++further;  // The projector.
  if (has_square_cross && method == Method::kBeacon) further += 2;         // The blend, both ways.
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
