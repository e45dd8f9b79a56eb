#ifndef BEACON_CLIENT_REMOTE_COLLECTOR_H_
#define BEACON_CLIENT_REMOTE_COLLECTOR_H_

#include <absl/status/status.h>

#include <cstdint>
#include <functional>
#include <utility>
#include <vector>

#include "beacon/v1/quantizer.pb.h"
#include "common/channels.h"
#include "common/mutex.h"
#include "common/wire/header.h"

namespace beacon {

// Gathers one job's result from any number of streams. Thread-safe.
class Collector {
 public:
  using Progress = std::function<void(int64_t channels_done, int64_t channels)>;

  Collector(const JobLayout& layout, Progress progress);

  // Keeps the notes or channels that a response holds, if any.
  absl::Status Add(const v1::QuantizeLayerResponse& response);
  // The channels of `part` that have not come.
  std::vector<ChannelRange> Missing(ChannelRange part) const;

  LayerResult Take() && {
    const Lock lock(mutex_);
    return std::move(result_);
  }

 private:
  const Progress progress_;

  mutable Mutex mutex_;
  LayerResult result_ ABSL_GUARDED_BY(mutex_);
  std::vector<bool> have_ ABSL_GUARDED_BY(mutex_);
  int64_t channels_done_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_REMOTE_COLLECTOR_H_
