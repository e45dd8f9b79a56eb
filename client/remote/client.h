#ifndef BEACON_CLIENT_REMOTE_CLIENT_H_
#define BEACON_CLIENT_REMOTE_CLIENT_H_

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <stop_token>
#include <string>
#include <vector>

#include "common/layer.h"

namespace grpc {
class Channel;
}  // namespace grpc

namespace beacon {

struct ConnectOptions {
  // A gRPC target or a comma-separated list of them. Each address behind a DNS name is a replica,
  // and names are looked up again during a run.
  std::string targets;

  // TLS is on if this is set, or any of the three PEM files is. Without `tls_ca_file` the system's
  // authorities are trusted.
  bool tls = false;
  std::string tls_ca_file;
  std::string tls_cert_file;  // With `tls_key_file`, for mutual TLS.
  std::string tls_key_file;
  // The name that the server's certificate must hold, where that is not the target's host.
  std::string tls_server_name;
  // Holds a bearer token, and is read for each call. Beyond loopback it needs TLS.
  std::string token_file;

  // How long a job goes on trying while no replica answers. Waiting for a busy one has no limit.
  absl::Duration retry_for = absl::Minutes(5);
  // How long to try before any replica has answered at all, so that a wrong address fails soon.
  absl::Duration connect_timeout = absl::Seconds(10);
  absl::Duration resolve_interval = absl::Seconds(5);
  // Told why a job is being tried again. It may be called from any thread.
  std::function<void(const std::string&)> on_retry;
};

struct CallOptions {
  // Called as channels arrive, one call at a time, though not always on the caller's thread.
  std::function<void(int64_t channels_done, int64_t channels)> progress;
  // Ends the call with CANCELLED, and the server's work with it.
  std::stop_token stop;
  absl::Time deadline = absl::InfiniteFuture();
};

struct DeviceInfo {
  std::string name;  // "cpu", "cuda:0"
  int workers = 0;
  int64_t memory_budget_bytes = 0;
  bool healthy = true;
};

struct ServerInfo {
  std::string version;
  std::vector<DeviceInfo> devices;
  int64_t memory_budget_bytes = 0;
  int64_t max_channels = 0;
  int64_t max_inputs = 0;
  int64_t max_queued_jobs = 0;
  std::vector<Grid> grids;  // Those that both the server and this client know.
};

struct JobInfo {
  uint64_t id = 0;
  std::string name;   // Another user's text, with control characters escaped by the server.
  std::string state;  // "queued", "uploading", "preparing" or "solving"
  std::string method;
  int levels = 0;
  int64_t inputs = 0;
  int64_t channels = 0;  // Those asked of this replica.
  int64_t channels_done = 0;
  int64_t reserved_bytes = 0;
  absl::Duration age;
};

// One replica's answer, or why it gave none.
template <typename T>
struct ReplicaAnswer {
  std::string address;
  absl::StatusOr<T> answer;
};

class ReplicaSet;

// Sends layer jobs to one or more replicas of beacon.v1.Quantizer. It is thread-safe and cheap to
// copy; copies share their connections.
class Client {
 public:
  // Talks to the one server behind `channel`.
  explicit Client(std::shared_ptr<grpc::Channel> channel);
  // Checks the options and reads the credentials. Connections are made on first use.
  static absl::StatusOr<Client> Connect(const ConnectOptions& options);

  // Blocks until every channel is back. A large layer is spread over idle replicas, and after a
  // broken stream only the missing channels are asked for again; neither changes a byte of the
  // result. The job's tensors are left as they are. Errors begin with the job's name.
  absl::StatusOr<LayerResult> QuantizeLayer(const LayerJob& job,
                                            const CallOptions& options = {}) const;

  // Both ask every replica once, without retries.
  std::vector<ReplicaAnswer<ServerInfo>> GetServerInfo() const;
  std::vector<ReplicaAnswer<std::vector<JobInfo>>> ListJobs() const;

 private:
  explicit Client(std::shared_ptr<ReplicaSet> replicas);

  std::shared_ptr<ReplicaSet> replicas_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_REMOTE_CLIENT_H_
