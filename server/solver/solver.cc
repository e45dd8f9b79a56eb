#include "server/solver/solver.h"

#include <utility>

#include "common/status.h"
#include "server/kernels/threads.h"
#include "server/solver/backend.h"
#include "server/solver/problem.h"
#include "server/solver/solve_tile.h"

namespace beacon {
namespace {

class Job : public PreparedJob {
 public:
  Job(solver::Problem problem, LayerNotes notes)
      : problem_(std::move(problem)), notes_(std::move(notes)) {}

  const LayerNotes& notes() const override { return notes_; }

  std::shared_ptr<const PreparedJob> CopyTo(c10::Device device) const override {
    return std::make_shared<Job>(problem_.To(device), notes_);
  }

  absl::StatusOr<ChannelResults> Solve(int64_t begin, int64_t end,
                                       const std::stop_token& stop) const override {
    if (begin < 0 || begin >= end || end > problem_.weight.size(0)) {
      return Invalid("channels [", begin, ", ", end, ") are not among the job's ",
                     problem_.weight.size(0));
    }
    if (!stop.stop_requested()) {
      const c10::Device device = problem_.weight.device();
      const std::unique_ptr<solver::Backend> backend =
          device.is_cpu() ? solver::MakeSimdBackend(stop) : solver::MakeDeviceBackend(device, stop);
      ChannelResults results = solver::SolveTile(problem_, *backend, {begin, end});
      if (!stop.stop_requested()) return results;
    }
    return absl::CancelledError("the job was stopped");
  }

 private:
  solver::Problem problem_;
  LayerNotes notes_;
};

}  // namespace

bool HasCudaKernels() { return kernels::HasCudaKernels(); }

absl::StatusOr<std::shared_ptr<const PreparedJob>> Prepare(
    LayerJob job, const std::stop_token& stop, std::optional<c10::Device> factor_device) {
  LayerNotes notes;
  ASSIGN_OR_RETURN(solver::Problem problem,
                   solver::MakeProblem(std::move(job), notes, stop, factor_device));
  return std::make_shared<Job>(std::move(problem), std::move(notes));
}

}  // namespace beacon
