#ifndef BEACON_COMMON_WIRE_HEADER_H_
#define BEACON_COMMON_WIRE_HEADER_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <string>
#include <vector>

#include "beacon/v1/quantizer.pb.h"
#include "common/channels.h"
#include "common/layer.h"

namespace beacon {

// Several times the widest layer and the largest vocabulary in use. With both, no tensor's size can
// overflow.
inline constexpr int64_t kMaxInputs = int64_t{1} << 17;
inline constexpr int64_t kMaxChannels = int64_t{1} << 22;

struct TensorLayout {
  v1::TensorRole role;
  std::string name;              // As in a job file: "weight", "gram".
  at::Tensor LayerJob::* field;  // Where it belongs.
  c10::ScalarType type;
  std::vector<int64_t> shape;
  int64_t bytes;
};

// A header in which everything is consistent and within the limits.
struct JobLayout {
  std::string name;  // Printable.
  SolverOptions options;
  int64_t channels = 0;
  int64_t inputs = 0;
  std::vector<TensorLayout> tensors;
  std::vector<ChannelRange> ranges;  // Not empty.

  // Null if the job has no such tensor.
  const TensorLayout* Find(v1::TensorRole role) const;
  int64_t UploadBytes() const;
};

// Describes the job as it is, for all of its channels; DecodeHeader judges the description.
v1::JobHeader EncodeHeader(const LayerJob& job);
// Allocates nothing of the sizes that the header declares.
absl::StatusOr<JobLayout> DecodeHeader(const v1::JobHeader& header);

}  // namespace beacon

#endif  // BEACON_COMMON_WIRE_HEADER_H_
