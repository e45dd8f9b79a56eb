#include "server/solver/checks.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/aminmax.h>
#include <ATen/ops/where.h>
#include <absl/strings/str_join.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "common/method.h"
#include "common/status.h"

namespace beacon::solver {
namespace {

constexpr const char* kCalibrationAdvice =
    "check the float model on the calibration data, and gather the calibration in float32";

// The largest magnitude in the tensor, if all are finite.
absl::StatusOr<double> CheckFinite(const char* name, const at::Tensor& tensor, const char* advice) {
  if (!tensor.defined()) return 0;
  const auto [least, most] = at::aminmax(tensor);  // A NaN reaches both.
  const double reach = std::max(-least.item<double>(), most.item<double>());
  if (std::isfinite(reach)) return reach;
  int64_t offset = tensor.isfinite().flatten().to(at::kByte).argmin().item<int64_t>();
  const bool is_nan = std::isnan(tensor.flatten()[offset].item<double>());
  std::vector<int64_t> index(tensor.dim());
  for (int64_t axis = tensor.dim() - 1; axis >= 0; offset /= tensor.size(axis--)) {
    index[axis] = offset % tensor.size(axis);
  }
  return Invalid(name, " holds ", is_nan ? "a NaN" : "an infinity", " at [",
                 absl::StrJoin(index, ", "), "]; ", advice);
}

absl::Status CheckScalesFit(const LayerJob& job, double reach) {
  const SolverOptions& options = job.options;
  const double limit = RangeOf(options.scale_type).most;
  if (reach <= limit) return absl::OkStatus();
  if (options.grid != Grid::kUniform) {
    return Invalid("weight holds ", reach, ", and the grid ", TraitsOf(options.grid).name,
                   " reaches at most ", limit, "; leave this layer in float");
  }
  const int64_t size = options.group_size > 0 ? options.group_size : job.weight.size(1);
  const at::Tensor groups = job.weight.reshape({job.weight.size(0), -1, size});
  const at::Tensor least = groups.amin(2).to(at::kDouble);
  const at::Tensor most = groups.amax(2).to(at::kDouble);
  const at::Tensor range = options.centred_zero_point    ? 2 * most.maximum(-least)
                           : options.zero_point_in_range ? most.clamp_min(0) - least.clamp_max(0)
                                                         : most - least;
  const at::Tensor scales =
      at::where(least == most, most.abs(), range / (options.levels - 1)).amax(1);
  const double largest = scales.max().item<double>();
  if (largest <= limit) return absl::OkStatus();
  return Invalid("weight's channel ", scales.argmax().item<int64_t>(), " needs a scale of ",
                 largest, ", and ", options.scale_type == c10::kHalf ? "float16" : "bfloat16",
                 " holds at most ", limit, "; store the scales in a wider type");
}

// A full test would cost a pass over a transpose. The usual mistakes, a lone triangle or another
// matrix in G's place, show in the row of the largest input.
absl::Status CheckGram(const at::Tensor& gram) {
  ASSIGN_OR_RETURN(const double reach, CheckFinite("gram", gram, kCalibrationAdvice));
  const at::Tensor diagonal = gram.diagonal().to(at::kDouble);
  if (diagonal.min().item<double>() < 0) {
    return Invalid("gram has a negative diagonal entry at input ",
                   diagonal.argmin().item<int64_t>(), "; send X^T X of the layer's inputs");
  }
  const int64_t t = diagonal.argmax().item<int64_t>();
  const at::Tensor gap = (gram.select(0, t).to(at::kDouble) - gram.select(1, t)).abs();
  // Two roundings of one number to bfloat16 differ by less than this.
  const at::Tensor allowed = (diagonal * diagonal[t]).sqrt() / 64 + diagonal[t] * 1e-6;
  if ((gap > allowed).any().item<bool>()) {
    return Invalid("gram is not symmetric; send both triangles of X^T X");
  }
  // The solver normalises by the diagonal, where a Gram matrix has its largest entry.
  if (reach > 2 * diagonal[t].item<double>()) {
    return Invalid(
        "gram has an entry far larger than its diagonal; send X^T X of the layer's inputs");
  }
  return absl::OkStatus();
}

}  // namespace

ScaleRange RangeOf(c10::ScalarType scale_type) {
  if (scale_type == c10::kHalf) return {0x1p-24, 65504};
  return {std::numeric_limits<float>::min(),
          scale_type == c10::kBFloat16 ? 0x1.FEp127 : std::numeric_limits<float>::max()};
}

absl::Status CheckValues(const LayerJob& job) {
  RETURN_IF_ERROR(CheckOptions(job.options, job.weight.size(1)));
  const Method method = job.options.method;
  if (!job.r.defined() && !job.gram.defined() && TraitsOf(method).needs_calibration) {
    return Invalid("the method ", MethodName(method), " needs calibration; send r or gram");
  }
  if (job.weighted_cross.defined() && TraitsOf(method).needs_square_cross) {
    return Invalid("the method ", MethodName(method),
                   " cannot use weighted_cross; send cross in its place");
  }

  ASSIGN_OR_RETURN(const double reach, CheckFinite("weight", job.weight, "check the checkpoint"));
  const std::pair<const char*, at::Tensor> calibration[] = {{"r", job.r},
                                                            {"l", job.l},
                                                            {"cross", job.cross},
                                                            {"weighted_cross", job.weighted_cross},
                                                            {"output_norms", job.output_norms}};
  for (const auto& [name, tensor] : calibration) {
    RETURN_IF_ERROR(CheckFinite(name, tensor, kCalibrationAdvice).status());
  }
  if (job.output_norms.defined() && job.output_norms.min().item<double>() < 0) {
    return Invalid("output_norms holds a negative number; send each channel's |X w|");
  }
  if (job.gram.defined()) RETURN_IF_ERROR(CheckGram(job.gram));
  return CheckScalesFit(job, reach);
}

}  // namespace beacon::solver
