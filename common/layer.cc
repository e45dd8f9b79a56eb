#include "common/layer.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/tensor.h>

namespace beacon {

QuantizedWeight QuantizedWeight::Empty(int64_t channels, int64_t inputs,
                                       const SolverOptions& options) {
  const GridTraits& grid = TraitsOf(options.grid);
  const int64_t groups = GroupsOf(options, inputs);
  const auto floats = [&](int64_t columns) { return at::empty({channels, columns}, at::kFloat); };
  QuantizedWeight weight{at::empty({channels, inputs}, at::kByte), floats(groups),
                         at::empty({channels, groups}, at::kInt), options.grid};
  if (grid.has_offsets) weight.offsets = floats(groups);
  if (grid.block_size > 0) {
    weight.block_scales = floats(inputs / grid.block_size);
    if (grid.has_offsets) weight.block_offsets = floats(inputs / grid.block_size);
  }
  return weight;
}

QuantizedWeight QuantizedWeight::Concatenate(const std::vector<QuantizedWeight>& parts) {
  QuantizedWeight whole = parts.at(0);
  for (const auto member : kTensors) {
    if (!(whole.*member).defined()) continue;
    std::vector<at::Tensor> pieces;
    pieces.reserve(parts.size());
    for (const QuantizedWeight& part : parts) pieces.push_back(part.*member);
    whole.*member = at::cat(pieces);
  }
  return whole;
}

at::Tensor QuantizedWeight::Steps() const {
  const std::array<int64_t, 3> shape = {scales.size(0), scales.size(1), -1};
  if (TraitsOf(grid).has_table) {
    const at::Tensor table =
        at::tensor(at::ArrayRef<int8_t>(kIq4Table)).to(codes.device(), at::kFloat);
    return table.index_select(0, codes.flatten().to(at::kInt)).view(shape);
  }
  return codes.to(at::kFloat).view(shape).sub_(zero_points.to(at::kFloat).unsqueeze(2));
}

at::Tensor QuantizedWeight::Decode() const {
  const at::Tensor steps = Steps();
  const at::Tensor factors = scales.unsqueeze(2);
  const at::Tensor values = factors.requires_grad() ? steps * factors : steps.mul_(factors);
  if (offsets.defined()) values.add_(offsets.unsqueeze(2));
  return values.view(codes.sizes());
}

QuantizedWeight QuantizedWeight::Channels(int64_t first, int64_t count) const {
  QuantizedWeight part = *this;
  for (const auto member : kTensors) {
    if ((part.*member).defined()) part.*member = (part.*member).narrow(0, first, count);
  }
  return part;
}

}  // namespace beacon
