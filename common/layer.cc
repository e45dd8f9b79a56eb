#include "common/layer.h"

#include <ATen/TensorOperators.h>

namespace beacon {

at::Tensor QuantizedWeight::Decode() const {
  at::Tensor steps = codes.to(at::kFloat).view({scales.size(0), scales.size(1), -1});
  steps.sub_(zero_points.to(at::kFloat).unsqueeze(2));
  const at::Tensor factors = scales.unsqueeze(2);
  return (factors.requires_grad() ? steps * factors : steps.mul_(factors)).view(codes.sizes());
}

QuantizedWeight QuantizedWeight::Channels(int64_t first, int64_t count) const {
  return {codes.narrow(0, first, count), scales.narrow(0, first, count),
          zero_points.narrow(0, first, count)};
}

}  // namespace beacon
