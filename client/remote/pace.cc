#include "client/remote/pace.h"

#include <algorithm>
#include <cmath>

namespace beacon {
namespace {

// With less work than this, a call's fixed costs outweigh the rest. Such a part is not worth
// making, and its times say nothing about a large job's.
constexpr double kLeastWork = 0x1p30;

double Work(const JobLayout& job, int64_t channels) {
  const auto inputs = static_cast<double>(job.inputs);
  return static_cast<double>(channels) * inputs * (job.options.method == Method::kRtn ? 1 : inputs);
}

double CubedInputs(const JobLayout& job) { return std::pow(static_cast<double>(job.inputs), 3); }

}  // namespace

int64_t Pace::MostParts(const JobLayout& job) const {
  const double work = Work(job, job.channels);
  const Lock lock(mutex_);
  const double overhead = seconds_per_byte_ * static_cast<double>(job.UploadBytes()) +
                          seconds_per_cubed_input_ * CubedInputs(job);
  const double units = std::ceil(static_cast<double>(job.channels) / kPartChannels);
  const double parts = std::min({units, work / kLeastWork, seconds_per_work_ * work / overhead});
  return static_cast<int64_t>(std::max(parts, 1.0));
}

void Pace::Observe(const JobLayout& job, int64_t channels, const v1::Summary& summary) {
  const double work = Work(job, channels);
  const auto is_time = [](double seconds) { return std::isfinite(seconds) && seconds > 0; };
  if (work < kLeastWork || !is_time(summary.upload_seconds()) ||
      !is_time(summary.prepare_seconds()) || !is_time(summary.solve_seconds())) {
    return;
  }
  const Lock lock(mutex_);
  seconds_per_byte_ = summary.upload_seconds() / static_cast<double>(job.UploadBytes());
  seconds_per_cubed_input_ = summary.prepare_seconds() / CubedInputs(job);
  seconds_per_work_ = summary.solve_seconds() / work;
}

}  // namespace beacon
