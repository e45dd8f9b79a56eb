#ifndef BEACON_SERVER_SOLVER_SOLVER_H_
#define BEACON_SERVER_SOLVER_SOLVER_H_

#include <absl/status/statusor.h>
#include <c10/core/Device.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <stop_token>

#include "common/layer.h"

namespace beacon {

// What a job's header tells of it: enough to admit it before any tensor arrives.
struct JobShape {
  int64_t channels = 0;
  int64_t inputs = 0;
  int64_t upload_bytes = 0;       // All of its tensors, as sent.
  bool has_factors = false;       // `r`
  bool has_float_inputs = false;  // `l`, `cross` or `weighted_cross`
  SolverOptions options;
};

// Upper bounds on memory, in bytes.
struct MemoryEstimate {
  int64_t host = 0;         // The job's tensors, the peak while preparing, and the prepared job.
  int64_t device = 0;       // The copy that CopyTo makes.
  int64_t per_channel = 0;  // Working memory and results of Solve, for each channel of a tile.
};
MemoryEstimate EstimateMemory(const JobShape& shape);

// What `host` comes to in fact for the jobs of a model's run. They hold a float32 `gram`, `cross`
// or `weighted_cross` for error correction, and with beacon-plus `output_norms`.
int64_t LikelyHostBytes(const JobShape& shape, bool has_square_cross);

// Channels in one tile on this kind of device. It depends on nothing but its arguments.
int64_t TileChannels(const JobShape& shape, c10::DeviceType device);

// Whether this build can solve on a CUDA device: nvcc was found when it was built.
bool HasCudaKernels();

// A job with its factorisations done. It is immutable: any number of threads may solve at once.
// LibTorch's exceptions pass through; whoever starts the thread turns them into a status.
class PreparedJob {
 public:
  virtual ~PreparedJob() = default;

  virtual const LayerNotes& notes() const = 0;

  // The same job with its factors on `device`, where its Solve then runs.
  virtual std::shared_ptr<const PreparedJob> CopyTo(c10::Device device) const = 0;

  // Solves channels [begin, end) on the calling thread, into CPU tensors. A channel's bytes depend
  // only on the job, the tile's borders and the kind of device. Returns CANCELLED soon after
  // `stop`.
  virtual absl::StatusOr<ChannelResults> Solve(int64_t begin, int64_t end,
                                               const std::stop_token& stop) const = 0;
};

// Checks the values of a job whose shapes are already known to be right, and prepares it with as
// many threads as LibTorch gives the caller. It may overwrite the job's tensors. With a
// `factor_device`, the factorisations run there.
absl::StatusOr<std::shared_ptr<const PreparedJob>> Prepare(
    LayerJob job, const std::stop_token& stop, std::optional<c10::Device> factor_device = {});

}  // namespace beacon

#endif  // BEACON_SERVER_SOLVER_SOLVER_H_
