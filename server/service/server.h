#ifndef BEACON_SERVER_SERVICE_SERVER_H_
#define BEACON_SERVER_SERVICE_SERVER_H_

#include <absl/status/status.h>
#include <absl/time/time.h>

#include <optional>
#include <string>

#include "server/service/backend.h"
#include "server/service/credentials.h"

namespace beacon {

inline constexpr int kDefaultMetricsPort = 9464;

struct ServerOptions {
  // HOST:PORT, where port 0 picks a free one, or unix:PATH.
  std::string listen = HostPort{"127.0.0.1"}.ToString();
  // Default: kDefaultMetricsPort on loopback, or a free port if another server has that one.
  std::optional<std::string> metrics_listen;
  SecurityOptions security;
  BackendOptions backend;
  // How long accepted jobs may go on after SIGTERM.
  absl::Duration drain_timeout = absl::Minutes(5);
};

// Serves until SIGTERM or SIGINT, and then until the accepted jobs are done, the drain timeout has
// passed or a second signal comes. Call it before the process has other threads.
absl::Status RunServer(const ServerOptions& options);

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_SERVER_H_
