#include "client/tune/targets.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/tensor.h>

namespace beacon {

Targets::Targets(int64_t rows, int64_t kept)
    : classes_(at::empty({rows, kept}, at::kInt)),
      probabilities_(at::empty({rows, kept}, at::kFloat)),
      rest_(at::empty({rows, 1}, at::kFloat)) {}

void Targets::Store(int64_t first_row, const at::Tensor& log_probabilities) {
  const int64_t count = log_probabilities.size(0);
  const at::Tensor all = log_probabilities.exp();
  const auto [probabilities, classes] = all.topk(classes_.size(1), 1);
  classes_.narrow(0, first_row, count).copy_(classes);
  probabilities_.narrow(0, first_row, count).copy_(probabilities);
  // Summed, since one minus the others would lose a small remainder to rounding.
  rest_.narrow(0, first_row, count).copy_(all.scatter_(1, classes, 0).sum(1, /*keepdim=*/true));
}

Targets Targets::Select(std::span<const int64_t> samples, int64_t rows_per_sample) const {
  const at::Tensor chosen = at::tensor(at::IntArrayRef(samples.data(), samples.size()));
  const auto pick = [&](const at::Tensor& all) {
    return all.unflatten(0, {-1, rows_per_sample}).index_select(0, chosen).flatten(0, 1);
  };
  Targets selection;
  selection.classes_ = pick(classes_);
  selection.probabilities_ = pick(probabilities_);
  selection.rest_ = pick(rest_);
  return selection;
}

// With q the softmax, the gradient is q - p for a kept class. For the others p is unknown but for
// its sum, and the gradient is q - q * sum(p) / sum(q).
at::Tensor Targets::Gradient(int64_t first_row, const at::Tensor& logits) const {
  const auto rows_of = [&](const at::Tensor& all) {
    return all.narrow(0, first_row, logits.size(0)).to(logits.device());
  };
  const at::Tensor classes = rows_of(classes_).to(at::kLong);
  at::Tensor q = logits.softmax(1);
  const at::Tensor kept = q.gather(1, classes) - rows_of(probabilities_);
  const at::Tensor rest = q.scatter_(1, classes, 0).sum(1, /*keepdim=*/true).clamp_min(1e-30);
  return q.mul_(1 - rows_of(rest_) / rest).scatter_(1, classes, kept);
}

}  // namespace beacon
