#ifndef BEACON_COMMON_WIRE_CHUNKS_H_
#define BEACON_COMMON_WIRE_CHUNKS_H_

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <vector>

#include "beacon/v1/quantizer.pb.h"
#include "common/layer.h"
#include "common/wire/header.h"

namespace beacon {

// Small enough to stay in the processor's cache on its way through protobuf and gRPC.
inline constexpr int64_t kChunkBytes = int64_t{1} << 20;
inline constexpr int64_t kMaxChunkBytes = int64_t{4} << 20;

// Hands each chunk of the job's tensors to `send`, and stops, returning false, if that does.
bool SendChunks(const JobLayout& layout, const LayerJob& job,
                absl::FunctionRef<bool(const v1::QuantizeLayerRequest&)> send);

// Puts a job together from its chunks, in the tensors that the solver will use.
class JobAssembler {
 public:
  // Allocates the tensors. `layout` must outlive this object.
  explicit JobAssembler(const JobLayout& layout);

  absl::Status Add(const v1::TensorChunk& chunk);
  // Fails if bytes are missing.
  absl::StatusOr<LayerJob> Finish() &&;

 private:
  const JobLayout& layout_;
  LayerJob job_;
  std::vector<int64_t> received_;  // Bytes, for each of layout_.tensors.
};

}  // namespace beacon

#endif  // BEACON_COMMON_WIRE_CHUNKS_H_
