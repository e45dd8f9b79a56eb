#include "server/pool/worker_pool.h"

#include <algorithm>
#include <optional>
#include <tuple>
#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

// A tile is solved whole, though only part of it may have been asked for.
absl::Status DeliverWanted(const ScheduledJob::SolvedTile& tile,
                           const std::vector<ChannelRange>& ranges, WorkerPool::Deliver deliver) {
  for (auto range = std::ranges::upper_bound(ranges, tile.range.begin, {}, &ChannelRange::end);
       range != ranges.end() && range->begin < tile.range.end; ++range) {
    const int64_t begin = std::max(range->begin, tile.range.begin);
    const int64_t end = std::min(range->end, tile.range.end);
    RETURN_IF_ERROR(
        deliver(begin, NarrowResults(tile.results, begin - tile.range.begin, end - begin)));
  }
  return absl::OkStatus();
}

}  // namespace

WorkerPool::WorkerPool(const std::vector<DeviceSpec>& devices, DeviceLost lost)
    : specs_(devices), lost_(std::move(lost)), schedule_(devices) {
  for (size_t device = 0; device < specs_.size(); ++device) {
    for (int i = 0; i < specs_[device].workers; ++i) {
      workers_.emplace_back([this, device](const std::stop_token& stop) { Work(stop, device); });
    }
  }
}

absl::StatusOr<TilePlan> WorkerPool::Plan(const JobShape& shape) const {
  const TilePlan plan{shape.channels, TileChannels(shape, specs_[0].device.type()),
                      EstimateMemory(shape)};
  const Lock lock(mutex_);
  RETURN_IF_ERROR(schedule_.CheckFits(plan));
  return plan;
}

int64_t WorkerPool::HostBytes(const TilePlan& plan) const {
  return std::min(plan.channels, std::ssize(workers_) * plan.tile_channels) *
         plan.memory.per_channel;
}

absl::Status WorkerPool::Solve(std::shared_ptr<const PreparedJob> prepared, const TilePlan& plan,
                               const std::vector<ChannelRange>& ranges, Deliver deliver,
                               Tick tick) {
  ScheduledJob job{std::move(prepared), plan};
  const auto idle = [&] { return job.pending.empty() && job.running == 0; };
  Lock lock(mutex_);
  schedule_.Add(job, ranges);
  changed_.notify_all();

  absl::Status status;
  while (status.ok()) {
    status = WaitTicking(job.changed, lock, tick, [&] { return !job.solved.empty() || idle(); });
    if (!status.ok() || job.solved.empty()) break;
    const ScheduledJob::SolvedTile tile = std::move(job.solved.front());
    job.solved.pop_front();
    lock.unlock();
    status = CatchExceptions([&] { return DeliverWanted(tile, ranges, deliver); });
    lock.lock();
  }
  if (!status.ok()) schedule_.Fail(job, status);
  job.changed.wait(lock, idle);
  schedule_.Remove(job);
  // Others may have been waiting for its place on a device.
  if (!job.status.ok()) changed_.notify_all();
  return job.status;
}

std::vector<DeviceState> WorkerPool::Devices() const {
  const Lock lock(mutex_);
  return schedule_.devices();
}

absl::Status WorkerPool::CheckNotHung() const {
  const Lock lock(mutex_);
  for (const auto& [device, begun] : running_) {
    const DeviceSpec& spec = specs_[device];
    if (absl::FromChrono(std::chrono::steady_clock::now() - begun) <= spec.tile_timeout) continue;
    return absl::UnavailableError(absl::StrCat(spec.device.str(),
                                               " has hung: a tile has run for over ",
                                               absl::FormatDuration(spec.tile_timeout)));
  }
  return absl::OkStatus();
}

void WorkerPool::Work(const std::stop_token& stop, size_t device) {
  const absl::Status bound = CatchExceptions([&] {
    BindThread(specs_[device].device);
    return absl::OkStatus();
  });
  Lock lock(mutex_);
  if (!bound.ok()) schedule_.TakeOut(device, bound);

  while (true) {
    std::optional<Assignment> work;
    const auto take = [&]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
      return (work = schedule_.Take(device)).has_value();
    };
    if (!changed_.wait(lock, stop, take)) return;
    const auto tile = running_.insert(running_.end(), {device, std::chrono::steady_clock::now()});
    lock.unlock();
    absl::StatusOr<ChannelResults> result = CatchExceptions([&] { return RunTile(*work); });
    if (!result.ok()) CleanUpAfter(result.status(), device);
    lock.lock();
    running_.erase(tile);
    schedule_.Finish(*std::move(work), std::move(result));
    // On a GPU that may have freed memory or put a tile back.
    if (!specs_[device].device.is_cpu()) changed_.notify_all();
  }
}

absl::StatusOr<ChannelResults> WorkerPool::RunTile(Assignment& work) {
  if (work.copy == nullptr) {
    work.copy = CopyAndWait(*work.job->prepared, specs_[work.device].device);
    const Lock lock(mutex_);
    Schedule::Copied(work);
    changed_.notify_all();
  }
  return work.copy->Solve(work.tile.begin, work.tile.end, work.job->stop.get_token());
}

void WorkerPool::CleanUpAfter(const absl::Status& error, size_t device) {
  // A tile that ends early leaves kernels queued that read the job's copy, which is about to be
  // freed. If the wait itself fails, so will the device's next tile.
  if (const auto& synchronize = specs_[device].synchronize) {
    std::ignore = CatchExceptions([&] {
      synchronize();
      return absl::OkStatus();
    });
  }
  if (!absl::IsInternal(error) || !TakeOutIfBroken(device)) return;
  // Some CUDA errors spoil the whole process, and an idle GPU would not notice before its next job.
  for (size_t other = 0; other < specs_.size(); ++other) {
    if (other != device && Devices()[other].health.ok()) TakeOutIfBroken(other);
  }
}

bool WorkerPool::TakeOutIfBroken(size_t device) {
  const DeviceSpec& spec = specs_[device];
  const absl::Status health =
      spec.check ? About(spec.device.str(), spec.check()) : absl::OkStatus();
  // A device that is merely too full for the check is not broken.
  if (health.ok() || absl::IsResourceExhausted(health)) return false;
  {
    const Lock lock(mutex_);
    if (!schedule_.devices()[device].health.ok()) return false;
    schedule_.TakeOut(device, health);
  }
  if (lost_) lost_(health);
  return true;
}

}  // namespace beacon
