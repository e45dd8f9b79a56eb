#include "server/pool/worker_pool.h"

#include <ATen/Parallel.h>
#include <ATen/ops/arange.h>

#include <algorithm>
#include <atomic>
#include <future>
#include <latch>
#include <map>
#include <random>

#include "tests/support/status.h"

namespace beacon::test {
namespace {

using Code = absl::StatusCode;
using ::testing::Each;
using ::testing::ElementsAre;
using ::testing::Pair;

// What a pretend job does on each device, and what was asked of it. The CPU is device -1.
struct Script {
  std::function<void(int device)> on_copy = [](int) {};
  std::function<void(int device, ChannelRange, const std::stop_token&)> on_solve = [](auto&&...) {};

  std::mutex mutex;
  std::map<int, int> copies;
  std::vector<ChannelRange> solved;
};

// Gives each channel its own number as its error.
class ScriptedJob : public PreparedJob {
 public:
  explicit ScriptedJob(Script& script, int device = -1) : script_(script), device_(device) {}

  const LayerNotes& notes() const override { return notes_; }

  std::shared_ptr<const PreparedJob> CopyTo(c10::Device device) const override {
    script_.on_copy(device.index());
    const std::scoped_lock lock(script_.mutex);
    ++script_.copies[device.index()];
    return std::make_shared<ScriptedJob>(script_, device.index());
  }

  absl::StatusOr<ChannelResults> Solve(int64_t begin, int64_t end,
                                       const std::stop_token& stop) const override {
    script_.on_solve(device_, {begin, end}, stop);
    const std::scoped_lock lock(script_.mutex);
    script_.solved.push_back({begin, end});
    const at::Tensor numbers = at::arange(begin, end, at::kLong);
    return ChannelResults{{numbers, numbers, numbers}, numbers};
  }

 private:
  Script& script_;
  int device_;
  LayerNotes notes_;
};

// 100 channels in tiles of 8. On a GPU with two workers it reserves 1000 + 2 * 8 * 10 bytes.
constexpr TilePlan kPlan{100, 8, {.device = 1000, .per_channel = 10}};

// A kind of GPU whose half of LibTorch is never loaded, so that no real device is touched.
DeviceSpec Gpu(int index, int64_t bytes = 10'000, const absl::Status& health = absl::OkStatus()) {
  return {{c10::kXPU, static_cast<c10::DeviceIndex>(index)}, 2, bytes, [health] { return health; }};
}

absl::Status Patient() { return absl::OkStatus(); }

[[noreturn]] void RunOutOfMemory() { C10_THROW_ERROR(OutOfMemoryError, "CUDA out of memory"); }

// Checks that a job that succeeds delivers each wanted channel once, and under its own number.
absl::Status Solve(WorkerPool& pool, Script& script,
                   const std::vector<ChannelRange>& ranges = {{0, 100}}, Tick tick = Patient) {
  std::vector<int> owed(kPlan.channels);
  for (const ChannelRange& range : ranges) std::fill_n(owed.begin() + range.begin, range.size(), 1);
  const auto deliver = [&](int64_t first, const ChannelResults& results) {
    for (int64_t i = 0; i < results.errors.size(0); ++i) {
      EXPECT_EQ(results.errors[i].item<int64_t>(), first + i);
      --owed[first + i];
    }
    return absl::OkStatus();
  };
  RETURN_IF_ERROR(pool.Solve(std::make_shared<ScriptedJob>(script), kPlan, ranges, deliver, tick));
  EXPECT_THAT(owed, Each(0));
  return absl::OkStatus();
}

void ExpectIdle(const WorkerPool& pool) {
  for (const DeviceState& device : pool.Devices()) {
    EXPECT_EQ(device.busy_workers, 0);
    EXPECT_EQ(device.reserved_bytes, 0);
  }
}

TEST(WorkerPoolTest, TileBordersDoNotDependOnTheRangesAskedFor) {
  WorkerPool pool({{c10::kCPU, 3}});
  std::mt19937 random(1);
  for (int trial = 0; trial < 50; ++trial) {
    std::vector<ChannelRange> ranges;
    for (int64_t begin = random() % 30; begin < 100; begin = ranges.back().end + random() % 30) {
      ranges.push_back({begin, std::min<int64_t>(100, begin + 1 + random() % 20)});
    }
    Script script;
    script.on_solve = [](auto&&...) { EXPECT_EQ(at::get_num_threads(), 1); };
    ASSERT_OK(Solve(pool, script, ranges));
    for (const ChannelRange& tile : script.solved) {
      EXPECT_EQ(tile, (ChannelRange{tile.begin / 8 * 8, std::min<int64_t>(tile.begin + 8, 100)}));
      EXPECT_TRUE(std::ranges::any_of(ranges, [&](const ChannelRange& range) {
        return range.begin < tile.end && tile.begin < range.end;
      }));
    }
    EXPECT_TRUE(script.copies.empty());
  }
}

TEST(WorkerPoolTest, ANewJobGetsTheNextTile) {
  WorkerPool pool({{c10::kCPU, 1}});
  std::atomic<bool> small_is_queued = false;
  std::latch huge_has_begun(1);
  Script huge;
  Script small;
  huge.on_solve = [&](int, ChannelRange tile, const std::stop_token&) {
    if (tile.begin == 0) huge_has_begun.count_down();
    small_is_queued.wait(false);
  };
  small.on_solve = [&](auto&&...) { EXPECT_EQ(huge.solved.size(), 1U); };
  auto running = std::async(std::launch::async, [&] { return Solve(pool, huge); });
  huge_has_begun.wait();
  EXPECT_OK(Solve(pool, small, {{0, 8}}, [&] {
    small_is_queued = true;
    small_is_queued.notify_all();
    return absl::OkStatus();
  }));
  EXPECT_OK(running.get());
}

TEST(WorkerPoolTest, CancellingStopsRunningTilesAndFreesTheDevices) {
  WorkerPool pool({Gpu(0), Gpu(1)});
  Script script;
  script.on_solve = [](int, ChannelRange, const std::stop_token& stop) {
    while (!stop.stop_requested()) std::this_thread::yield();
  };
  EXPECT_THAT(Solve(pool, script, {{0, 100}}, [] { return absl::CancelledError("gone"); }),
              FailsWith(Code::kCancelled, "gone"));
  EXPECT_LE(script.solved.size(), 4U);
  ExpectIdle(pool);
}

TEST(WorkerPoolTest, OneJobSpreadsOverAllWorkersWithOneCopyOnEachGpu) {
  WorkerPool pool({Gpu(0), Gpu(1), Gpu(2)});
  std::latch all_busy(6);
  Script script;
  script.on_solve = [&](int device, ChannelRange tile, const std::stop_token&) {
    EXPECT_EQ(pool.Devices().at(device).reserved_bytes, 1160);
    if (tile.begin < 6 * 8) all_busy.arrive_and_wait();
  };
  ASSERT_OK(Solve(pool, script));
  EXPECT_THAT(script.copies, ElementsAre(Pair(0, 1), Pair(1, 1), Pair(2, 1)));
  ExpectIdle(pool);
}

TEST(WorkerPoolTest, JobsTakeTurnsOnAGpuThatHoldsOnlyOne) {
  WorkerPool pool({Gpu(0, 2000)});
  std::vector<Script> scripts(4);
  std::vector<std::future<absl::Status>> results;
  for (Script& script : scripts) {
    script.on_solve = [&](auto&&...) { EXPECT_EQ(pool.Devices()[0].reserved_bytes, 1160); };
    results.push_back(std::async(std::launch::async, [&] { return Solve(pool, script); }));
  }
  for (auto& result : results) EXPECT_OK(result.get());
  for (const Script& script : scripts) EXPECT_THAT(script.copies, ElementsAre(Pair(0, 1)));
  ExpectIdle(pool);
}

TEST(WorkerPoolTest, TilesShrinkToFitTheBudgetAndAJobThatCannotIsRefused) {
  Script script;
  WorkerPool tight({Gpu(0, 1050)});
  ASSERT_OK(Solve(tight, script));
  EXPECT_EQ(script.solved.size(), 50U);
  WorkerPool tiny({Gpu(0, 1010)});
  EXPECT_THAT(Solve(tiny, script), FailsWith(Code::kFailedPrecondition, "on one GPU"));
}

TEST(WorkerPoolTest, OutOfMemoryHalvesAGpusTilesButNeverTheCpus) {
  Script script;
  script.on_solve = [](int, ChannelRange tile, const std::stop_token&) {
    if (tile.size() > 3) RunOutOfMemory();
  };
  WorkerPool gpus({Gpu(0), Gpu(1)});
  EXPECT_OK(Solve(gpus, script));
  WorkerPool cpu({{c10::kCPU, 2}});
  EXPECT_THAT(Solve(cpu, script), FailsWith(Code::kResourceExhausted, "out of memory"));

  script.on_solve = [](auto&&...) { RunOutOfMemory(); };
  EXPECT_THAT(Solve(gpus, script), FailsWith(Code::kResourceExhausted, "even for one channel"));
  ExpectIdle(gpus);
}

TEST(WorkerPoolTest, AGpuWithNoRoomForTheCopyLeavesTheJobToTheOthers) {
  WorkerPool pool({Gpu(0), Gpu(1)});
  std::latch refused(1);
  Script script;
  script.on_copy = [&](int device) {
    if (device == 1) return refused.wait();
    refused.count_down();
    RunOutOfMemory();
  };
  EXPECT_OK(Solve(pool, script));
  EXPECT_OK(pool.Devices()[0].health);
  ExpectIdle(pool);
}

TEST(WorkerPoolTest, AFailingGpuIsTakenOutAndItsTilesGoToTheOthers) {
  std::promise<absl::Status> lost;
  const std::shared_future<absl::Status> why = lost.get_future();
  WorkerPool pool({Gpu(0, 10'000, absl::InternalError("fell off the bus")), Gpu(1)},
                  [&](const absl::Status& status) { lost.set_value(status); });
  Script script;
  script.on_solve = [&](int device, ChannelRange, const std::stop_token&) {
    if (device == 0) throw std::runtime_error("illegal memory access");
    why.wait();
  };
  EXPECT_OK(Solve(pool, script));
  EXPECT_THAT(why.get(), FailsWith(Code::kInternal, ":0: fell off the bus"));
  EXPECT_FALSE(pool.Devices()[0].health.ok());

  Script next;
  EXPECT_OK(Solve(pool, next));
  EXPECT_THAT(next.copies, ElementsAre(Pair(1, 1)));
  ExpectIdle(pool);
}

TEST(WorkerPoolTest, ABadJobTakesOutNoGpuAndTheLastGpuFailsItsJobs) {
  Script script;
  script.on_solve = [](auto&&...) { throw std::runtime_error("a bug"); };
  WorkerPool sound({Gpu(0)});
  EXPECT_THAT(Solve(sound, script), FailsWith(Code::kInternal, "a bug"));
  EXPECT_OK(sound.Devices()[0].health);

  WorkerPool broken({Gpu(0, 10'000, absl::InternalError("dead"))});
  EXPECT_THAT(Solve(broken, script), FailsWith(Code::kUnavailable, "has failed"));
  EXPECT_THAT(broken.Plan({.channels = 1, .inputs = 1}), FailsWith(Code::kUnavailable, ""));
  ExpectIdle(broken);
}

TEST(WorkerPoolTest, AFullGpuIsNotTakenOutWhicheverLibrarySaysSo) {
  for (const char* words : {"CUDA error: out of memory", "CUDA driver error: out of memory",
                            "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`",
                            "cusolver error: CUSOLVER_STATUS_ALLOC_FAILED"}) {
    WorkerPool pool({Gpu(0, 10'000, absl::InternalError("its check fails too"))});
    Script script;
    script.on_solve = [&](int, ChannelRange tile, const std::stop_token&) {
      TORCH_CHECK(tile.size() <= 4, words);
    };
    EXPECT_OK(Solve(pool, script)) << words;
    EXPECT_OK(pool.Devices()[0].health) << words;
  }
}

TEST(WorkerPoolTest, AFailedTilesKernelsEndBeforeItsMemoryIsFreed) {
  std::optional<WorkerPool> pool;
  int64_t reserved_while_waiting = 0;
  DeviceSpec gpu = Gpu(0);
  gpu.synchronize = [&] { reserved_while_waiting = pool->Devices()[0].reserved_bytes; };
  pool.emplace(std::vector{gpu});
  Script script;
  EXPECT_OK(Solve(*pool, script));
  EXPECT_EQ(reserved_while_waiting, 0) << "sound tiles need no wait";
  script.on_solve = [](auto&&...) { throw std::runtime_error("a bug"); };
  EXPECT_THAT(Solve(*pool, script, {{0, 8}}), FailsWith(Code::kInternal, "a bug"));
  EXPECT_EQ(reserved_while_waiting, 1160);
}

TEST(WorkerPoolTest, AnErrorThatSpoilsTheProcessTakesOutIdleGpusToo) {
  const absl::Status sticky = absl::InternalError("illegal memory access");
  // The second is too small for the job, and so never runs a tile.
  WorkerPool pool({Gpu(0, 10'000, sticky), Gpu(1, 10, sticky)});
  Script script;
  script.on_solve = [](auto&&...) { throw std::runtime_error("illegal memory access"); };
  EXPECT_THAT(Solve(pool, script), FailsWith(Code::kUnavailable, "has failed"));
  for (const DeviceState& device : pool.Devices()) EXPECT_FALSE(device.health.ok());
}

TEST(WorkerPoolTest, ATilePastItsTimeoutShowsAsAHungDevice) {
  DeviceSpec gpu = Gpu(0);
  gpu.tile_timeout = absl::Milliseconds(1);
  WorkerPool pool({gpu});
  Script script;
  script.on_solve = [](int, ChannelRange, const std::stop_token& stop) {
    while (!stop.stop_requested()) std::this_thread::yield();
  };
  EXPECT_THAT(Solve(pool, script, {{0, 8}}, [&] { return pool.CheckNotHung(); }),
              FailsWith(Code::kUnavailable, ":0 has hung"));
  EXPECT_OK(pool.CheckNotHung());
}

}  // namespace
}  // namespace beacon::test
