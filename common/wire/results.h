#ifndef BEACON_COMMON_WIRE_RESULTS_H_
#define BEACON_COMMON_WIRE_RESULTS_H_

#include <absl/status/status.h>

#include <cstdint>

#include "beacon/v1/quantizer.pb.h"
#include "common/layer.h"
#include "common/wire/header.h"

namespace beacon {

int64_t ResultBytesPerChannel(const JobLayout& layout);

// Room for all of a job's channels, not filled in.
ChannelResults AllocateResults(const JobLayout& layout);

// `results` are those of the channels from `first` on.
v1::ChannelResults EncodeResults(int64_t first, const ChannelResults& results);
// Copies the message's channels to their place in `all`, if its range and sizes fit there.
absl::Status DecodeResults(const v1::ChannelResults& message, const ChannelResults& all);

v1::LayerNotes EncodeNotes(const LayerNotes& notes);
LayerNotes DecodeNotes(const v1::LayerNotes& message);

}  // namespace beacon

#endif  // BEACON_COMMON_WIRE_RESULTS_H_
