#include "client/remote/collector.h"

#include "common/status.h"
#include "common/wire/results.h"

namespace beacon {

Collector::Collector(const JobLayout& layout, Progress progress)
    : progress_(std::move(progress)), result_{AllocateResults(layout)}, have_(layout.channels) {}

absl::Status Collector::Add(const v1::QuantizeLayerResponse& response) {
  const Lock lock(mutex_);
  if (response.has_notes()) result_.notes = DecodeNotes(response.notes());
  if (!response.has_channels()) return absl::OkStatus();

  RETURN_IF_ERROR(DecodeResults(response.channels(), result_.channels));
  const v1::ChannelRange& range = response.channels().range();
  for (int64_t channel = range.begin(); channel < range.end(); ++channel) {
    channels_done_ += have_[channel] ? 0 : 1;
    have_[channel] = true;
  }
  if (progress_) progress_(channels_done_, std::ssize(have_));
  return absl::OkStatus();
}

std::vector<ChannelRange> Collector::Missing(ChannelRange part) const {
  const Lock lock(mutex_);
  std::vector<ChannelRange> missing;
  for (int64_t channel = part.begin; channel < part.end; ++channel) {
    if (have_[channel]) continue;
    if (missing.empty() || missing.back().end != channel) missing.push_back({channel, channel});
    ++missing.back().end;
  }
  return missing;
}

}  // namespace beacon
