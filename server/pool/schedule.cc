#include "server/pool/schedule.h"

#include <absl/strings/str_cat.h>

#include <algorithm>
#include <utility>

#include "common/runtime.h"

namespace beacon {
namespace {

// The job's factors and a tile for each worker are reserved together, so a job that has begun on a
// device never waits there for memory.
int64_t BytesOn(const DeviceSpec& spec, const TilePlan& plan, int64_t tile_channels) {
  if (spec.device.is_cpu()) return 0;
  return plan.memory.device + spec.workers * tile_channels * plan.memory.per_channel;
}

// 0 if not even one channel fits.
int64_t WidestTile(const DeviceState& device, const TilePlan& plan) {
  int64_t width = device.health.ok() ? std::min(plan.tile_channels, plan.channels) : 0;
  while (width > 0 && BytesOn(device.spec, plan, width) > device.spec.memory_bytes) width /= 2;
  return width;
}

absl::Status NoDeviceLeft() {
  return absl::UnavailableError("every device that could take the job has failed; try elsewhere");
}

}  // namespace

Schedule::Schedule(const std::vector<DeviceSpec>& devices) {
  for (const DeviceSpec& spec : devices) devices_.push_back({spec});
}

absl::Status Schedule::CheckFits(const TilePlan& plan) const {
  bool all_sound = true;
  for (const DeviceState& device : devices_) {
    if (WidestTile(device, plan) > 0) return absl::OkStatus();
    all_sound &= device.health.ok();
  }
  if (!all_sound) return NoDeviceLeft();
  return absl::FailedPreconditionError(
      absl::StrCat("the job needs ", FormatBytes(BytesOn(devices_[0].spec, plan, 1)),
                   " on one GPU, which is more than any has; use a larger GPU or --devices cpu"));
}

void Schedule::Add(ScheduledJob& job, const std::vector<ChannelRange>& ranges) {
  const int64_t width = job.plan.tile_channels;
  int64_t covered = 0;
  for (const ChannelRange& range : ranges) {
    for (int64_t begin = std::max(covered, range.begin / width * width); begin < range.end;
         begin += width) {
      job.pending.push_back({begin, std::min(begin + width, job.plan.channels)});
      covered = begin + width;
    }
  }
  for (const DeviceState& device : devices_) {
    job.placements.push_back({WidestTile(device, job.plan)});
  }
  jobs_.push_back(&job);
  if (const absl::Status fits = CheckFits(job.plan); !fits.ok()) Fail(job, fits);
}

void Schedule::Fail(ScheduledJob& job, const absl::Status& status) {
  job.status.Update(status);
  job.stop.request_stop();
  Settle(job);
}

void Schedule::Remove(ScheduledJob& job) { jobs_.remove(&job); }

ScheduledJob* Schedule::Choose(size_t device) {
  const DeviceState& state = devices_[device];
  ScheduledJob* best = nullptr;
  // Once a job waits for room, no younger one may take room before it.
  int64_t room = state.spec.memory_bytes - state.reserved_bytes;
  for (ScheduledJob* job : jobs_) {
    const ScheduledJob::Placement& place = job->placements[device];
    const bool being_copied = place.running > 0 && place.copy == nullptr;
    if (job->pending.empty() || place.tile_channels == 0 || being_copied) continue;
    if (place.reserved_bytes == 0 && BytesOn(state.spec, job->plan, place.tile_channels) > room) {
      room = 0;
    } else if (best == nullptr || std::pair(job->running, job->last_turn) <
                                      std::pair(best->running, best->last_turn)) {
      best = job;
    }
  }
  return best;
}

std::optional<Assignment> Schedule::Take(size_t device) {
  ScheduledJob* job = Choose(device);
  if (job == nullptr) return std::nullopt;
  DeviceState& state = devices_[device];
  ScheduledJob::Placement& place = job->placements[device];
  if (state.spec.device.is_cpu()) place.copy = job->prepared;
  if (place.reserved_bytes == 0) {
    place.reserved_bytes = BytesOn(state.spec, job->plan, place.tile_channels);
    state.reserved_bytes += place.reserved_bytes;
  }

  ChannelRange& next = job->pending.front();
  const ChannelRange tile{next.begin, std::min(next.end, next.begin + place.tile_channels)};
  next.begin = tile.end;
  if (next.size() == 0) job->pending.pop_front();
  ++state.busy_workers;
  ++place.running;
  ++job->running;
  job->last_turn = ++turns_;
  return Assignment{job, device, tile, place.copy};
}

void Schedule::Copied(const Assignment& work) {
  work.job->placements[work.device].copy = work.copy;
}

void Schedule::Finish(Assignment work, absl::StatusOr<ChannelResults> result) {
  ScheduledJob& job = *work.job;
  DeviceState& state = devices_[work.device];
  ScheduledJob::Placement& place = job.placements[work.device];
  --state.busy_workers;
  --place.running;
  --job.running;
  work.copy.reset();

  if (!state.health.ok()) {
    job.pending.push_front(work.tile);
  } else if (result.ok()) {
    job.solved.push_back({work.tile, *std::move(result)});
  } else if (absl::IsResourceExhausted(result.status()) && !state.spec.device.is_cpu()) {
    // Not on the CPU, where other borders would mean other bytes. If the copy itself failed, no
    // tile is small enough.
    place.tile_channels = place.copy ? std::min(place.tile_channels, work.tile.size() / 2) : 0;
    job.pending.push_front(work.tile);
  } else {
    Fail(job, result.status());
  }
  Settle(job);
}

void Schedule::TakeOut(size_t device, const absl::Status& why) {
  devices_[device].health.Update(why);
  for (ScheduledJob* job : jobs_) {
    job->placements[device].tile_channels = 0;
    Settle(*job);
  }
}

// Fails a job that has nowhere left to run, and frees the devices that it has done with.
void Schedule::Settle(ScheduledJob& job) {
  const auto usable = [](const ScheduledJob::Placement& place) { return place.tile_channels > 0; };
  if (!job.pending.empty() && std::ranges::none_of(job.placements, usable)) {
    job.status.Update(CheckFits(job.plan));
    job.status.Update(absl::ResourceExhaustedError(
        "every GPU ran out of memory, even for one channel; is another program using them?"));
    job.stop.request_stop();
  }
  if (!job.status.ok()) job.pending.clear();
  for (size_t device = 0; device < devices_.size(); ++device) {
    ScheduledJob::Placement& place = job.placements[device];
    if (place.running > 0 || (usable(place) && !job.pending.empty())) continue;
    place.copy.reset();
    devices_[device].reserved_bytes -= std::exchange(place.reserved_bytes, 0);
  }
  job.changed.notify_one();
}

}  // namespace beacon
