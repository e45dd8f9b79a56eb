#ifndef BEACON_CLIENT_CLI_RANK_FLAGS_H_
#define BEACON_CLIENT_CLI_RANK_FLAGS_H_

#include <absl/status/statusor.h>
#include <sys/types.h>

#include <CLI/CLI.hpp>
#include <memory>
#include <string>
#include <vector>

#include "client/ranks/ranks.h"

namespace beacon {

// --ranks and its companions. Without --rendezvous, this process starts the other ranks itself, as
// copies of its own command, and they end with this object.
class RankLauncher {
 public:
  RankLauncher() = default;
  RankLauncher(const RankLauncher&) = delete;
  RankLauncher& operator=(const RankLauncher&) = delete;
  ~RankLauncher();

  void AddFlags(CLI::App& app);

  int rank() const { return options_.rank; }
  // The ranks that share this machine's CPUs and memory.
  int OnThisMachine() const;

  // Null if there is only one rank.
  absl::StatusOr<std::shared_ptr<Ranks>> Join();

 private:
  absl::Status StartOthers(int port);

  Ranks::Options options_{.host = "127.0.0.1"};
  std::vector<pid_t> children_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_RANK_FLAGS_H_
