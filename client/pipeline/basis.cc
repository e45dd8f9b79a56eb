#include "client/pipeline/basis.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/full.h>
#include <ATen/ops/kron.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/randint.h>
#include <ATen/ops/randn.h>

#include <cmath>
#include <memory>
#include <mutex>
#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

// Of the embeddings and the head, which are large.
constexpr int64_t kRowsAtOnce = 4096;

// Made on first use, as planning reads no tensor.
class Matrices {
 public:
  at::Tensor Of(const Turn& turn) {
    const std::scoped_lock lock(mutex_);
    at::Tensor& matrix = made_[{turn.size, turn.keeps_mean}];
    if (!matrix.defined()) matrix = MixingMatrix(turn.size, turn.keeps_mean);
    return matrix;
  }

 private:
  std::mutex mutex_;
  std::map<std::pair<int64_t, bool>, at::Tensor> made_;
};

void TurnLastAxis(const at::Tensor& values, const Turn& turn, Matrices& matrices) {
  const at::Tensor part = values.slice(-1, turn.first)
                              .unflatten(-1, {-1, turn.stride})
                              .slice(-1, turn.stride - turn.size);
  part.copy_(part.contiguous().matmul(matrices.Of(turn)));
}

// Undefined if `name` is empty.
absl::StatusOr<at::Tensor> ReadFloat(const Checkpoint& source, const std::string& name) {
  if (name.empty()) return at::Tensor();
  ASSIGN_OR_RETURN(const at::Tensor stored, source.Read(name));
  return stored.to(at::kFloat);
}

absl::StatusOr<at::Tensor> Apply(const Checkpoint& source, const BasisChange::Change& change,
                                 Matrices& matrices) {
  const Norm& norm = change.column_gain;
  ASSIGN_OR_RETURN(at::Tensor stored, source.Read(change.from));
  ASSIGN_OR_RETURN(at::Tensor column_gain,
                   ReadFloat(source, norm.kind == Norm::Kind::kNone ? "" : norm.name + ".weight"));
  if (norm.kind == Norm::Kind::kRmsPlusOne) column_gain = column_gain + 1;
  ASSIGN_OR_RETURN(const at::Tensor row_gain, ReadFloat(source, change.row_gain));
  ASSIGN_OR_RETURN(const at::Tensor weight, ReadFloat(source, change.weight));
  ASSIGN_OR_RETURN(const at::Tensor shift, ReadFloat(source, change.shift));

  const bool in_parts = !change.rows && !shift.defined();
  for (const at::Tensor& part : stored.split(in_parts ? kRowsAtOnce : stored.size(0))) {
    const at::Tensor values = part.to(at::kFloat, false, /*copy=*/true);
    if (shift.defined()) values.addmv_(weight, shift);
    if (column_gain.defined()) values.mul_(column_gain);
    if (change.columns) TurnLastAxis(values, *change.columns, matrices);
    if (row_gain.defined()) values.movedim(0, -1).mul_(row_gain);
    if (change.rows) TurnLastAxis(values.movedim(0, -1), *change.rows, matrices);
    part.copy_(values);
  }
  return stored;
}

}  // namespace

at::Tensor MixingMatrix(int64_t size, bool keeps_mean) {
  const at::Generator generator = at::detail::createCPUGenerator(size);
  at::Tensor hadamard = at::full({1, 1}, 1, at::kFloat);
  while (size % (2 * hadamard.size(0)) == 0) {
    hadamard = at::cat({at::cat({hadamard, hadamard}, 1), at::cat({hadamard, hadamard.neg()}, 1)});
  }
  const int64_t rest = size / hadamard.size(0);
  const auto [q, r] = at::linalg_qr(at::randn({rest, rest}, generator, at::kDouble));
  // Libraries differ in the signs of a QR factorisation, and a run may resume on another machine.
  const at::Tensor odd = q.mul(r.diagonal().sign()).to(at::kFloat).contiguous();
  const at::Tensor signs = at::randint(2, {size, 1}, generator, at::kFloat).mul_(2).sub_(1);
  at::Tensor matrix = at::kron(odd, hadamard).mul_(signs).div_(std::sqrt(hadamard.size(0)));
  if (!keeps_mean) return matrix;
  at::Tensor normal = matrix.sum(0) - 1;
  normal = normal / normal.norm().clamp_min(1e-20);
  return matrix.addr(matrix.mv(normal), normal, 1, -2);
}

void BasisChange::Fill(const std::string& tensor, int value) {
  const TensorInfo info = source_.tensors().at(tensor);
  changed_.Define(tensor, info.dtype, info.shape,
                  [=] { return at::full(info.shape, value, info.dtype); });
}

void BasisChange::Outputs(const Linear& layer, const Turn& turn, const std::string& gain) {
  const auto turn_rows = [&](Change& change) {
    change.rows = turn;
    change.row_gain = gain;
  };
  turn_rows(changes_[layer.name + ".weight"]);
  if (layer.has_bias) turn_rows(changes_[layer.BiasName()]);
  if (!gain.empty()) Fill(gain, 1);
}

void BasisChange::Inputs(const Linear& layer, const Turn& turn, const Norm& norm) {
  Change& change = changes_[layer.name + ".weight"];
  change.from = layer.WeightName();
  change.column_gain = norm;
  change.columns = turn;
  if (norm.kind == Norm::Kind::kNone) return;
  Fill(norm.name + ".weight", norm.kind == Norm::Kind::kRmsPlusOne ? 0 : 1);
  if (norm.kind != Norm::Kind::kLayer) return;
  Change& bias = changes_[layer.BiasName()];
  bias.weight = layer.WeightName();
  bias.shift = norm.name + ".bias";
  Fill(bias.shift, 0);
}

void BasisChange::LastAxis(const std::string& tensor, const Turn& turn) {
  changes_[tensor].columns = turn;
}

Checkpoint BasisChange::Take() && {
  const auto source = std::make_shared<const Checkpoint>(source_);
  const auto matrices = std::make_shared<Matrices>();
  for (auto& [name, change] : changes_) {
    if (change.from.empty()) change.from = name;
    const TensorInfo& info = source_.tensors().at(change.from);
    changed_.Define(name, info.dtype, info.shape,
                    [source, matrices, held = change] { return Apply(*source, held, *matrices); });
  }
  return std::move(changed_);
}

}  // namespace beacon
