#include "client/data/samples.h"

#include <numeric>
#include <utility>

#include "common/status.h"

namespace beacon {

Samples::Samples(Summary summary) : summary_(std::move(summary)) {}

absl::StatusOr<at::Tensor> Samples::Batch(std::span<const int64_t> indices) const {
  for (const int64_t index : indices) {
    if (index < 0 || index >= size()) {
      return absl::OutOfRangeError(absl::StrCat("there is no sample ", index, " among ", size()));
    }
  }
  return CatchExceptions([&] { return Read(indices); });
}

absl::StatusOr<at::Tensor> Samples::Range(int64_t begin, int64_t end) const {
  if (begin < 0 || begin > end || end > size()) {
    return absl::OutOfRangeError(
        absl::StrCat("there are no samples [", begin, ", ", end, ") among ", size()));
  }
  std::vector<int64_t> indices(end - begin);
  std::iota(indices.begin(), indices.end(), begin);
  return Batch(indices);
}

}  // namespace beacon
