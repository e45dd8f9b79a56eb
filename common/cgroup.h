#ifndef BEACON_COMMON_CGROUP_H_
#define BEACON_COMMON_CGROUP_H_

#include <cstdint>
#include <filesystem>
#include <optional>

namespace beacon {

// Empty where there is no limit.
struct CgroupLimits {
  std::optional<double> cpus;
  std::optional<int64_t> memory_bytes;
};

// The tightest limits on this process's control groups and their ancestors, under version 1 or 2.
// `root` is the folder that holds proc/ and sys/.
CgroupLimits ReadCgroupLimits(const std::filesystem::path& root = "/");

}  // namespace beacon

#endif  // BEACON_COMMON_CGROUP_H_
