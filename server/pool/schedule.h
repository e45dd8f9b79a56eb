#ifndef BEACON_SERVER_POOL_SCHEDULE_H_
#define BEACON_SERVER_POOL_SCHEDULE_H_

#include <absl/status/statusor.h>

#include <condition_variable>
#include <cstdint>
#include <deque>
#include <list>
#include <memory>
#include <optional>
#include <stop_token>
#include <vector>

#include "common/channels.h"
#include "server/pool/device.h"
#include "server/solver/solver.h"

namespace beacon {

// How a job is cut up, and what that costs.
struct TilePlan {
  int64_t channels = 0;
  int64_t tile_channels = 0;
  MemoryEstimate memory;
};

struct DeviceState {
  DeviceSpec spec;
  int busy_workers = 0;
  int64_t reserved_bytes = 0;
  absl::Status health;
};

// A job in the schedule.
struct ScheduledJob {
  // The job's standing on one device.
  struct Placement {
    int64_t tile_channels = 0;  // The widest tile to try; 0 if the job cannot run here.
    int64_t reserved_bytes = 0;
    int running = 0;
    std::shared_ptr<const PreparedJob> copy;  // Null until the first tile's worker has made it.
  };
  struct SolvedTile {
    ChannelRange range;
    ChannelResults results;
  };

  std::shared_ptr<const PreparedJob> prepared;
  TilePlan plan;

  std::deque<ChannelRange> pending;
  std::deque<SolvedTile> solved;
  std::vector<Placement> placements;
  int running = 0;
  uint64_t last_turn = 0;

  absl::Status status;
  std::stop_source stop;
  // For the job's owner to wait on; the schedule signals it on a solved tile or a failure.
  std::condition_variable_any changed;
};

struct Assignment {
  ScheduledJob* job;
  size_t device;
  ChannelRange tile;
  // The job as the device holds it. If null, the worker makes the copy and calls Copied.
  std::shared_ptr<const PreparedJob> copy;
};

// Decides which tile runs where. It has no threads and no lock: WorkerPool brings both.
class Schedule {
 public:
  explicit Schedule(const std::vector<DeviceSpec>& devices);

  const std::vector<DeviceState>& devices() const { return devices_; }
  // OK if a sound device could hold this job, were it idle.
  absl::Status CheckFits(const TilePlan& plan) const;

  // Queues the tiles that `ranges` touch. Their borders are multiples of plan.tile_channels.
  void Add(ScheduledJob& job, const std::vector<ChannelRange>& ranges);
  // Drops the job's pending tiles and stops its running ones. The first failure is the one kept.
  void Fail(ScheduledJob& job, const absl::Status& status);
  // The job must have no tile pending or running.
  void Remove(ScheduledJob& job);

  // The next tile of the job that has the fewest running, or whose turn was longest ago.
  std::optional<Assignment> Take(size_t device);
  static void Copied(const Assignment& work);
  // Ends an assignment. A GPU that ran out of memory gets the tile again in halves, and the tile of
  // a device that has been taken out goes to the others.
  void Finish(Assignment work, absl::StatusOr<ChannelResults> result);
  void TakeOut(size_t device, const absl::Status& why);

 private:
  ScheduledJob* Choose(size_t device);
  void Settle(ScheduledJob& job);

  std::vector<DeviceState> devices_;
  std::list<ScheduledJob*> jobs_;  // Oldest first.
  uint64_t turns_ = 0;
};

}  // namespace beacon

#endif  // BEACON_SERVER_POOL_SCHEDULE_H_
