#ifndef BEACON_CLIENT_REMOTE_REPLICA_SET_H_
#define BEACON_CLIENT_REMOTE_REPLICA_SET_H_

#include <absl/random/random.h>
#include <absl/status/statusor.h>
#include <absl/time/time.h>
#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>
#include <grpcpp/security/credentials.h>

#include <atomic>
#include <functional>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "client/remote/client.h"
#include "client/remote/pace.h"
#include "client/remote/targets.h"
#include "common/mutex.h"

namespace beacon {

struct Replica {
  const std::string address;  // Empty for a channel that the caller made.
  const std::shared_ptr<grpc::Channel> channel;

  // The rest belongs to the ReplicaSet.
  int calls = 0;     // Ours, in flight.
  int failures = 0;  // In a row.
  absl::Time resting_until = absl::InfinitePast();
  absl::Time last_used = absl::InfinitePast();
};

// The servers that a client knows of, and how each has been doing. Thread-safe.
class ReplicaSet {
 public:
  using LookUp = std::function<absl::StatusOr<std::vector<std::string>>(const std::string& host)>;

  static absl::StatusOr<std::shared_ptr<ReplicaSet>> Create(const ConnectOptions& options,
                                                            LookUp look_up = LookUpHost);
  // Just the server behind `channel`.
  explicit ReplicaSet(std::shared_ptr<grpc::Channel> channel);

  const ConnectOptions& options() const { return options_; }

  // Adds the token to a call.
  absl::Status Authenticate(grpc::ClientContext& context) const;

  // The best replica for a new call, to be handed back to Release; null while all are resting. It
  // is none of those at the addresses `unfit`. FAILED_PRECONDITION if there is no other; any other
  // error is why no replica is known.
  absl::StatusOr<std::shared_ptr<Replica>> Acquire(const std::set<std::string>& unfit = {});
  // Up to `most` replicas that could start on a call of ours right now, each as if from Acquire.
  // Counting and taking them is one step, so that jobs which start together take different ones.
  std::vector<std::shared_ptr<Replica>> AcquireIdle(int64_t most);
  // A replica that failed or was busy rests, for twice as long each time in a row.
  void Release(Replica& replica, bool rest);

  Pace& pace() { return pace_; }
  absl::StatusOr<std::vector<std::shared_ptr<Replica>>> All();

  // Whether any server has ever answered, which shows that the targets and credentials are right.
  bool answered() const { return answered_; }
  void set_answered() { answered_ = true; }

 private:
  // A target, and what it last resolved to.
  struct Source {
    Target target;
    std::vector<std::string> addresses;
  };

  ReplicaSet() = default;

  // Looks the names up again if that is due.
  void Refresh();
  std::shared_ptr<Replica> Open(const Target& target, const std::string& address) const;

  ConnectOptions options_;
  LookUp look_up_;
  std::shared_ptr<grpc::ChannelCredentials> credentials_;
  std::atomic<bool> answered_ = false;

  Pace pace_;

  Mutex refresh_mutex_ ABSL_ACQUIRED_BEFORE(mutex_);
  std::vector<Source> sources_ ABSL_GUARDED_BY(refresh_mutex_);
  absl::Time refreshed_ ABSL_GUARDED_BY(refresh_mutex_) = absl::InfinitePast();

  Mutex mutex_;
  std::vector<std::shared_ptr<Replica>> replicas_ ABSL_GUARDED_BY(mutex_);
  absl::Status look_up_error_ ABSL_GUARDED_BY(mutex_) =
      absl::UnavailableError("the server's name has no address");
  absl::BitGen random_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beacon

#endif  // BEACON_CLIENT_REMOTE_REPLICA_SET_H_
