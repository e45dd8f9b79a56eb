#ifndef BEACON_CLIENT_REMOTE_TARGETS_H_
#define BEACON_CLIENT_REMOTE_TARGETS_H_

#include <absl/status/statusor.h>

#include <optional>
#include <string>
#include <vector>

#include "common/wire/transport.h"

namespace beacon {

// One entry of a list of servers.
struct Target {
  std::string text;
  // Empty for a target that only gRPC understands, such as unix:PATH, which is then one replica.
  std::optional<HostPort> name;
};

// "a:1,dns:///b:2,unix:/c". Nothing is looked up.
absl::StatusOr<std::vector<Target>> ParseTargets(const std::string& list);

// Refuses to let a token leave the machine unencrypted.
absl::Status CheckTokenIsSafe(const std::vector<Target>& targets, bool tls);

// The host's IPv4 addresses or, if it has none, its IPv6 ones: with both, every replica would count
// twice.
absl::StatusOr<std::vector<std::string>> LookUpHost(const std::string& host);

}  // namespace beacon

#endif  // BEACON_CLIENT_REMOTE_TARGETS_H_
