#include "client/data/selection.h"

#include <ATen/ops/linspace.h>
#include <absl/strings/str_cat.h>

#include <algorithm>
#include <numeric>

namespace beacon::data {

std::vector<int64_t> SelectEvenly(int64_t available, int64_t count, const std::string& units,
                                  Samples::Summary& summary) {
  if (count > available) {
    summary.warnings.push_back(absl::StrCat(
        count, " ", units, " were asked for, but the data has only ", available, "; all are used"));
  }
  summary.available = available;
  summary.size = count == 0 ? available : std::min(count, available);
  std::vector<int64_t> indices(summary.size);
  std::iota(indices.begin(), indices.end(), 0);
  if (summary.size == available) return indices;
  // In float32, so that torch.linspace(0, available - 1, count).long() picks the same samples.
  const at::Tensor places = at::linspace(0, available - 1, count, at::kFloat);
  for (int64_t& index : indices) {
    index = std::min(static_cast<int64_t>(places.const_data_ptr<float>()[index]), available - 1);
  }
  return indices;
}

}  // namespace beacon::data
