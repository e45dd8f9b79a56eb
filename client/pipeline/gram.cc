#include "client/pipeline/gram.h"

#include <algorithm>
#include <utility>

namespace beacon {
namespace {

// Narrow panels waste less above the diagonal, and wide ones multiply faster.
int64_t PanelWidth(int64_t inputs) { return std::clamp<int64_t>(inputs / 8 / 48 * 48, 96, 768); }

}  // namespace

void GramSum::Add(const at::Tensor& rows) {
  const int64_t n = rows.size(1);
  if (!lower_.defined()) lower_ = rows.new_zeros({n, n});
  const int64_t width = PanelWidth(n);
  for (int64_t begin = 0; begin < n; begin += width) {
    const int64_t end = std::min(begin + width, n);
    lower_.slice(0, begin, end)
        .slice(1, 0, end)
        .addmm_(rows.slice(1, begin, end).t(), rows.slice(1, 0, end));
  }
}

at::Tensor GramSum::Take() {
  at::Tensor gram = std::exchange(lower_, {});
  const int64_t n = gram.size(0);
  const int64_t width = PanelWidth(n);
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
