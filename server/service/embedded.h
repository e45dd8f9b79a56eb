#ifndef BEACON_SERVER_SERVICE_EMBEDDED_H_
#define BEACON_SERVER_SERVICE_EMBEDDED_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <memory>
#include <string>

namespace grpc {
class Channel;
}  // namespace grpc

namespace beacon {

// The server's part of a GPU on which its client runs the model too.
inline constexpr double kSharedGpuFraction = 0.4;

struct EmbeddedOptions {
  // "auto", "gpus", "cpu" or a list such as "cuda:0,cuda:1".
  std::string devices = "auto";
  // 0 means AvailableCpus().
  int threads = 0;
  // 0 means most of MemoryLimitBytes().
  int64_t memory_budget_bytes = 0;
  // The part of each GPU's free memory that jobs may use. 0 means most of it.
  double gpu_memory_fraction = 0;
};

// Starts the service inside this process, with no port and no log, and returns a channel to it. The
// service stops when the last copy of the channel is dropped. LibTorch's thread count on the
// caller's threads, present and future, is left as it was.
absl::StatusOr<std::shared_ptr<grpc::Channel>> StartEmbeddedServer(
    const EmbeddedOptions& options = {});

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_EMBEDDED_H_
