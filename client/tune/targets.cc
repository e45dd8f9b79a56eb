#include "client/tune/targets.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>

namespace beacon {

Targets Targets::Of(const at::Tensor& log_probabilities, int64_t kept) {
  const at::Tensor all = log_probabilities.exp();
  const auto [likeliest, classes] = all.topk(kept, 1);
  // Summed, since one minus the others would lose a small remainder to rounding.
  const at::Tensor rest = all.scatter_(1, classes, 0).sum(1, /*keepdim=*/true);
  return {classes.to(c10::kCPU, at::kInt), at::cat({likeliest, rest}, 1).cpu()};
}

Targets Targets::Concatenate(const std::vector<Targets>& parts) {
  std::vector<at::Tensor> classes;
  std::vector<at::Tensor> probabilities;
  for (const Targets& part : parts) {
    classes.push_back(part.classes);
    probabilities.push_back(part.probabilities);
  }
  return {at::cat(classes), at::cat(probabilities)};
}

// With q the softmax, the gradient is q - p for a kept class. For the others p is unknown but for
// its sum, and the gradient is q - q * sum(p) / sum(q).
at::Tensor Targets::Gradient(int64_t first_row, const at::Tensor& logits) const {
  const auto rows_of = [&](const at::Tensor& all) {
    return all.narrow(0, first_row, logits.size(0)).to(logits.device());
  };
  const at::Tensor chosen = rows_of(classes).to(at::kLong);
  const at::Tensor p = rows_of(probabilities);
  at::Tensor q = logits.softmax(1);
  const at::Tensor kept = q.gather(1, chosen) - p.slice(1, 0, -1);
  const at::Tensor rest = q.scatter_(1, chosen, 0).sum(1, /*keepdim=*/true).clamp_min(1e-30);
  return q.mul_(1 - p.slice(1, -1) / rest).scatter_(1, chosen, kept);
}

}  // namespace beacon
