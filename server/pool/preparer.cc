#include "server/pool/preparer.h"

#include <ATen/ops/zeros.h>

#include <utility>

#include "common/runtime.h"
#include "common/status.h"

namespace beacon {

struct Preparer::Task {
  LayerJob job;
  std::stop_source stop;
  absl::StatusOr<std::shared_ptr<const PreparedJob>> result = nullptr;
  bool finished = false;
};

Preparer::Preparer(int threads, std::optional<c10::Device> gpu)
    : thread_([this, threads, gpu](const std::stop_token& stop) { Serve(stop, threads, gpu); }) {}

absl::StatusOr<std::shared_ptr<const PreparedJob>> Preparer::Run(LayerJob job, Tick tick) {
  Task task{std::move(job)};
  const auto finished = [&] { return task.finished; };
  Lock lock(mutex_);
  queue_.push_back(&task);
  queued_.notify_one();
  absl::Status status = WaitTicking(finished_, lock, tick, finished);
  if (status.ok()) return std::move(task.result);

  task.stop.request_stop();
  if (queue_.remove(&task) == 0) finished_.wait(lock, finished);
  return status;
}

void Preparer::Serve(const std::stop_token& stop, int threads, std::optional<c10::Device> gpu) {
  SetTorchThreadsHere(threads);
  // Starts this thread's OpenMP team. Once a process has more OpenMP threads than CPUs, idle ones
  // sleep at once; until then they spin for milliseconds, on the cores that the workers need next.
  at::zeros({int64_t{1} << 17});

  Lock lock(mutex_);
  const auto has_work = [&]() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) { return !queue_.empty(); };
  while (queued_.wait(lock, stop, has_work)) {
    Task& task = *queue_.front();
    queue_.pop_front();
    lock.unlock();
    task.result =
        CatchExceptions([&] { return Prepare(std::move(task.job), task.stop.get_token(), gpu); });
    lock.lock();
    task.finished = true;
    finished_.notify_all();
  }
}

}  // namespace beacon
