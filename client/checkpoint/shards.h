#ifndef BEACON_CLIENT_CHECKPOINT_SHARDS_H_
#define BEACON_CLIENT_CHECKPOINT_SHARDS_H_

#include <absl/status/statusor.h>

#include <filesystem>
#include <map>
#include <string>
#include <vector>

namespace beacon {

struct ShardList {
  std::vector<std::filesystem::path> files;
  // The file that the index gives for each tensor; empty without an index.
  std::map<std::string, std::string> promised;
};

// Finds a model folder's safetensors files as transformers does, or says what is there instead.
absl::StatusOr<ShardList> ListShards(const std::filesystem::path& folder);

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_SHARDS_H_
