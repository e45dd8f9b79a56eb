#include "client/pipeline/gram.h"

#include <algorithm>
#include <utility>

namespace beacon {

void GramSum::Add(const Vectors& inputs) {
  const int64_t n = inputs.matrix().size(0);
  if (!lower_.defined()) lower_ = inputs.matrix().new_zeros({n, n});
  inputs.AddLowerProducts(lower_);
}

at::Tensor GramSum::Take() {
  at::Tensor gram = std::exchange(lower_, {});
  const int64_t n = gram.size(0);
  // Mirrored a panel at a time, which needs no second matrix.
  const int64_t width = std::clamp<int64_t>(n / 8, 96, 768);
  for (int64_t begin = 0; begin < n; begin += width) {
    const int64_t end = std::min(begin + width, n);
    const at::Tensor panel = gram.slice(0, begin, end);
    gram.slice(0, 0, begin).slice(1, begin, end).copy_(panel.slice(1, 0, begin).t());
    const at::Tensor square = panel.slice(1, begin, end);
    square.copy_(square.tril().add_(square.tril(-1).t()));
  }
  return gram;
}

}  // namespace beacon
