#ifndef BEACON_COMMON_CHANNELS_H_
#define BEACON_COMMON_CHANNELS_H_

#include <cstdint>
#include <vector>

#include "common/layer.h"

namespace beacon {

// Channels [begin, end) of a job.
struct ChannelRange {
  int64_t begin = 0;
  int64_t end = 0;

  int64_t size() const { return end - begin; }
  bool operator==(const ChannelRange&) const = default;
};

inline int64_t CountChannels(const std::vector<ChannelRange>& ranges) {
  int64_t count = 0;
  for (const ChannelRange& range : ranges) count += range.size();
  return count;
}

// A view of `count` channels from `first`.
inline ChannelResults NarrowResults(const ChannelResults& all, int64_t first, int64_t count) {
  return {all.weight.Channels(first, count), all.errors.narrow(0, first, count),
          all.rtn_errors.defined() ? all.rtn_errors.narrow(0, first, count) : at::Tensor()};
}

}  // namespace beacon

#endif  // BEACON_COMMON_CHANNELS_H_
