#include "server/solver/problem.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/aminmax.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/empty_like.h>
#include <ATen/ops/mm.h>
#include <ATen/ops/zeros.h>
#include <absl/strings/str_cat.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "common/method.h"
#include "common/status.h"
#include "server/kernels/simd.h"
#include "server/solver/checks.h"
#include "server/solver/constants.h"
#include "server/solver/matrices.h"

namespace beacon::solver {
namespace {

// The power of two just above `magnitude`, as far as it and its inverse are ordinary floats.
float UnitOf(double magnitude) {
  int exponent = 0;
  std::frexp(magnitude, &exponent);
  return std::ldexp(1.0F, std::clamp(exponent, -120, 120));
}

// Replaces R and L by G and K, and returns what those have been multiplied by.
double MultiplyFactors(LayerJob& job, bool corrected) {
  const auto [least, most] = at::aminmax(job.r);
  const double factor = 1.0 / UnitOf(std::max(-least.item<double>(), most.item<double>()));
  const at::Tensor r = std::exchange(job.r, {}).to(at::kFloat) * factor;
  job.gram = at::mm(r.t(), r);
  if (corrected && job.l.defined()) job.cross = at::mm(r.t(), job.l.to(at::kFloat) * factor);
  job.l.reset();
  return factor * factor;
}

at::Tensor OrderByEnergy(const at::Tensor& energies, const Problem& p) {
  const auto descending = [](const at::Tensor& x) { return x.argsort(/*stable=*/true, -1, true); };
  if (p.options.grid == Grid::kUniform) return descending(energies);
  const at::Tensor by_group = energies.view({p.groups, -1});
  const at::Tensor groups = descending(by_group.sum(1));
  const at::Tensor firsts = groups.unsqueeze(1) * by_group.size(1);
  return (descending(by_group).index_select(0, groups) + firsts).flatten();
}

void SetOrder(const at::Tensor& order, Problem& p) {
  p.input_of_row = order;
  p.row_of_input = at::empty_like(order).scatter_(0, order, at::arange(p.inputs));
  p.group_of_row = order.div(p.inputs / p.groups, "floor");
}

void SetChannels(const at::Tensor& weight, Problem& p) {
  p.weight = weight;
  const at::Tensor least = weight.amin(1).to(at::kFloat);
  const at::Tensor most = weight.amax(1).to(at::kFloat);
  p.is_constant = least == most;
  p.units = most.maximum(-least);
  float* units = p.units.data_ptr<float>();
  std::transform(units, units + weight.size(0), units, UnitOf);
}

// Takes the job's matrices one at a time, so that each is freed once it is arranged.
void SetCalibration(LayerJob& job, Problem& p) {
  double factor = job.r.defined() ? MultiplyFactors(job, p.correction > 0) : 1;
  at::Tensor energies = job.gram.diagonal().to(at::kFloat);
  const float normaliser = 1 / UnitOf(energies.max().item<double>());
  factor *= normaliser;
  energies = energies * normaliser;
  p.live_inputs = (energies > kDeadEnergy).sum().item<int64_t>();
  SetOrder(OrderByEnergy(energies, p), p);

  p.dead_rows = (energies.index_select(0, p.input_of_row) <= kDeadEnergy).nonzero().flatten();
  p.gram = Arrange(std::exchange(job.gram, {}), p.input_of_row, normaliser);
  for (const int axis : {0, 1}) p.gram.index_fill_(axis, p.dead_rows, 0);
  if (p.correction == 0) return;

  if (job.cross.defined()) {
    p.cross = Arrange(std::exchange(job.cross, {}), p.input_of_row, normaliser);
    p.cross.index_fill_(0, p.dead_rows, 0);
  }
  const at::Tensor inverse_units = p.units.to(at::kDouble).reciprocal();
  if (!p.cross.defined()) {
    p.weighted_cross = job.weighted_cross;
    p.cross_factors = (inverse_units * factor).clamp_max(0x1p127).to(at::kFloat);
  }
  if (job.output_norms.defined()) {
    p.output_squares = (job.output_norms.to(at::kDouble) * inverse_units).square() * factor;
  }
}

// X and X~ are one layer's input in two versions of a model, so K is about as large as G. Values
// that are finite but far larger would overflow in the solver.
absl::Status CheckCrossScale(const Problem& p) {
  constexpr double kLargestRatio = 0x1p32;
  const auto reach = [](const at::Tensor& matrix) {
    return matrix.amax(1).maximum(-matrix.amin(1)).to(at::kDouble);
  };
  const at::Tensor ratios =
      p.cross.defined() ? reach(p.cross) : reach(p.weighted_cross) * p.cross_factors;
  if ((ratios < kLargestRatio).all().item<bool>()) return absl::OkStatus();
  return Invalid(
      "l, cross or weighted_cross is far larger than r or gram allows; gather both from ",
      "the same data, at the same scale");
}

// Damps G, and makes whatever else Beacon's passes read.
void SetSweepMatrices(double damping, Problem& p) {
  if (damping > 0) {
    p.gram_damping = DampingTerms(p.gram.diagonal(), p.live_inputs, damping);
    p.gram.diagonal().add_(p.gram_damping);
  }
  if (p.groups > 1 && p.options.grid == Grid::kUniform)
    p.gram_by_input = Arrange(p.gram, p.row_of_input, 1);
  if (!TraitsOf(p.options.method).needs_square_cross || p.correction == 0) return;
  p.blend = p.cross;
  if (p.correction < 1 || damping > 0) {
    p.blend = p.gram.lerp(p.cross, p.correction);
    if (damping > 0) p.blend.diagonal().add_(p.gram_damping, p.correction);
  }
  p.blend_transposed = p.blend.t().contiguous();
}

// Grows a range from the median for as long as no run of a rough product spans too wide a spread.
kernels::Range EvenRows(const float* energies, int64_t inputs) {
  if (inputs < kLeastRoughInputs) return {};
  const auto even_from = [energies](int64_t t) {
    return energies[t] <= kRoughSpread * energies[t + kernels::kRoughRun - 1];
  };
  kernels::Range rows{inputs / 2, inputs / 2};
  while (rows.begin > 0 && even_from(rows.begin - 1)) --rows.begin;
  while (rows.end < inputs && even_from(rows.end + 1 - kernels::kRoughRun)) ++rows.end;
  return rows;
}

absl::Status SetFactors(Problem& p, LayerNotes& notes, const std::stop_token& stop,
                        std::optional<c10::Device> device) {
  const MethodTraits& method = TraitsOf(p.options.method);
  const double asked = DampingOf(p.options);
  if (p.correction > 0 && !p.output_squares.defined()) {
    double strength = kLeastExtraDamping;
    ASSIGN_OR_RETURN(p.projector, Factorize(p.gram, p.live_inputs, strength, stop, device));
  }
  if (!method.needs_calibration) return absl::OkStatus();
  notes.damping = asked;
  if (method.feeds_back) {
    ASSIGN_OR_RETURN(p.factor, Factorize(p.gram, p.live_inputs, notes.damping, stop, device));
  }
  if (notes.damping > asked) {
    notes.warnings.push_back(absl::StrCat("the Gram matrix is too near singular for a damping of ",
                                          asked, ", so ", notes.damping,
                                          " was used; more calibration data would help"));
  }
  if (method.sweeps) SetSweepMatrices(notes.damping, p);
  return absl::OkStatus();
}

}  // namespace

Problem Problem::To(c10::Device device) const {
  Problem p = *this;
  const bool blend_is_cross = blend.is_same(cross);
  for (at::Tensor* tensor :
       {&p.input_of_row, &p.row_of_input, &p.group_of_row, &p.dead_rows, &p.weight,
        &p.weighted_cross, &p.units, &p.cross_factors, &p.is_constant, &p.output_squares, &p.gram,
        &p.gram_damping, &p.diagonal, &p.gram_by_input, &p.cross, &p.blend_transposed}) {
    if (tensor->defined()) *tensor = tensor->to(device);
  }
  if (blend.defined()) p.blend = blend_is_cross ? p.cross : blend.to(device);
  for (Factorization* f : {&p.factor, &p.projector}) {
    if (!f->matrix.defined()) continue;
    *f = {f->matrix.to(device), f->inverse_pivots.to(device), f->damping.to(device)};
  }
  return p;
}

absl::StatusOr<Problem> MakeProblem(LayerJob job, LayerNotes& notes, const std::stop_token& stop,
                                    std::optional<c10::Device> factor_device) {
  RETURN_IF_ERROR(CheckValues(job));
  if (stop.stop_requested()) return absl::CancelledError("the job was stopped");
  Problem p;
  p.options = job.options;
  p.inputs = p.live_inputs = job.weight.size(1);
  p.groups = GroupsOf(job.options, p.inputs);
  SetChannels(job.weight, p);
  p.diagonal = at::zeros({kernels::PaddedStride(p.inputs)}, at::kFloat);
  if (!job.r.defined() && !job.gram.defined()) {
    SetOrder(at::arange(p.inputs), p);
    return p;
  }

  if (job.l.defined() || job.cross.defined() || job.weighted_cross.defined()) {
    p.correction = ErrorCorrectionOf(job.options);
  }
  SetCalibration(job, p);
  notes.dead_inputs = p.inputs - p.live_inputs;
  if (p.live_inputs == 0) {
    notes.warnings.emplace_back(
        "every input is always zero in the calibration, so the weights were rounded to nearest");
    p.options.method = Method::kRtn;
    p.correction = 0;
    return p;
  }
  if (p.correction > 0) RETURN_IF_ERROR(CheckCrossScale(p));
  RETURN_IF_ERROR(SetFactors(p, notes, stop, factor_device));
  p.diagonal.narrow(0, 0, p.inputs).copy_(p.gram.diagonal());
  if (p.options.grid == Grid::kUniform) {
    p.even_rows = EvenRows(p.diagonal.const_data_ptr<float>(), p.inputs);
  }
  return p;
}

}  // namespace beacon::solver
