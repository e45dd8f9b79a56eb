#include "server/service/job_table.h"

namespace beacon {

double JobRecord::MeanError() const {
  return channels_done > 0 ? error_sum / static_cast<double>(channels_done) : 0;
}

v1::Progress JobRecord::Progress() const {
  v1::Progress progress;
  progress.set_state(state);
  progress.set_channels_done(channels_done);
  progress.set_channels(channels);
  return progress;
}

uint64_t JobTable::NewId() {
  const Lock lock(mutex_);
  return ++last_id_;
}

void JobTable::Publish(const JobRecord& record) {
  const Lock lock(mutex_);
  records_[record.id] = record;
}

void JobTable::Remove(uint64_t id) {
  const Lock lock(mutex_);
  records_.erase(id);
}

std::vector<JobRecord> JobTable::List() const {
  const Lock lock(mutex_);
  std::vector<JobRecord> records;
  records.reserve(records_.size());
  for (const auto& [id, record] : records_) records.push_back(record);
  return records;
}

}  // namespace beacon
