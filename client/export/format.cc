#include "client/export/format.h"

#include "client/checkpoint/packing.h"
#include "common/status.h"

namespace beacon {

absl::StatusOr<at::Tensor> QuantizedModel::Read(const std::string& name) const {
  if (stop.stop_requested()) return absl::CancelledError("stopped");
  if (tuned.contains(name)) return tuned.at(name);
  return blocks.Read(name);
}

absl::StatusOr<QuantizedWeight> QuantizedModel::ReadPacked(const std::string& module) const {
  ASSIGN_OR_RETURN(const at::Tensor scales, Read(module + kScaleSuffix));
  ASSIGN_OR_RETURN(QuantizedWeight weight, blocks.ReadPacked(module));
  weight.scales = scales.to(at::kFloat);
  return weight;
}

}  // namespace beacon
