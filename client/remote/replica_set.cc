#include "client/remote/replica_set.h"

#include <absl/strings/match.h>
#include <absl/time/clock.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/security/tls_credentials_options.h>

#include <algorithm>
#include <tuple>
#include <utility>

#include "common/status.h"

namespace beacon {
namespace {

constexpr absl::Duration kFirstRest = absl::Milliseconds(50);
constexpr int kMaxRestDoublings = 6;
constexpr int kConnectAttemptMs = 5'000;

// A replica that has failed is trusted again once it is connected. Asking also starts a connection,
// so one that has come back is found without risking a job on it.
bool LooksSound(const Replica& replica) {
  // A caller's own channel may be an in-process one, which has no state to ask for.
  if (replica.address.empty()) return true;
  const grpc_connectivity_state state = replica.channel->GetState(/*try_to_connect=*/true);
  return state == GRPC_CHANNEL_READY ||
         (replica.failures == 0 && state != GRPC_CHANNEL_TRANSIENT_FAILURE);
}

}  // namespace

absl::StatusOr<std::shared_ptr<ReplicaSet>> ReplicaSet::Create(const ConnectOptions& options,
                                                               LookUp look_up) {
  ASSIGN_OR_RETURN(const std::vector<Target> targets, ParseTargets(options.targets));
  const TlsFiles files{options.tls_ca_file, options.tls_cert_file, options.tls_key_file};
  const bool tls = options.tls || !files.authorities.empty() || !files.certificate.empty() ||
                   !files.key.empty() || !options.tls_server_name.empty();
  if (!options.token_file.empty()) {
    RETURN_IF_ERROR(CheckTokenIsSafe(targets, tls));
    RETURN_IF_ERROR(ReadTokens(options.token_file).status());
  }

  std::shared_ptr<ReplicaSet> set(new ReplicaSet);
  set->options_ = options;
  set->look_up_ = std::move(look_up);
  const Lock lock(set->refresh_mutex_);
  for (const Target& target : targets) set->sources_.push_back({target});
  set->credentials_ = grpc::InsecureChannelCredentials();
  if (tls) {
    RETURN_IF_ERROR(CheckTlsFiles(files));
    grpc::experimental::TlsChannelCredentialsOptions tls_options;
    WatchTlsFiles(files, tls_options);
    set->credentials_ = grpc::experimental::TlsCredentials(tls_options);
  }
  return set;
}

ReplicaSet::ReplicaSet(std::shared_ptr<grpc::Channel> channel)
    : replicas_{std::make_shared<Replica>(Replica{"", std::move(channel)})} {
  // No other replica can turn up, so there is little to wait for.
  options_.retry_for = options_.connect_timeout;
}

absl::Status ReplicaSet::Authenticate(grpc::ClientContext& context) const {
  if (options_.token_file.empty()) return absl::OkStatus();
  ASSIGN_OR_RETURN(const std::vector<std::string> tokens, ReadTokens(options_.token_file));
  context.AddMetadata(kTokenKey, kTokenPrefix + tokens.front());
  return absl::OkStatus();
}

std::shared_ptr<Replica> ReplicaSet::Open(const Target& target, const std::string& address) const {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMs);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kKeepaliveMs);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  // Despite its name, the "minimum backoff" is how long a connection attempt may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kConnectAttemptMs);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 2'000);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  // gRPC's own retries would keep a copy of what was sent.
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);

  std::string uri = address;
  // TLS names the host alone; HTTP/2 adds the port.
  std::string server_name = options_.tls_server_name;
  std::string authority = server_name;
  if (target.name) {
    uri = absl::StrCat(absl::StartsWith(address, "[") ? "ipv6:" : "ipv4:", address);
    if (server_name.empty()) {
      server_name = target.name->host;
      authority = target.name->ToString();
    }
    // no_proxy lists names, and gRPC is given only the address.
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  }
  if (!server_name.empty()) {
    arguments.SetSslTargetNameOverride(server_name);
    arguments.SetString(GRPC_ARG_DEFAULT_AUTHORITY, authority);
  }
  return std::make_shared<Replica>(
      Replica{address, grpc::CreateCustomChannel(uri, credentials_, arguments)});
}

void ReplicaSet::Refresh() {
  const Lock refreshing(refresh_mutex_);
  if (sources_.empty() || absl::Now() - refreshed_ < options_.resolve_interval) return;
  absl::Status error;
  for (Source& source : sources_) {
    if (!source.target.name) {
      source.addresses = {source.target.text};
      continue;
    }
    const absl::StatusOr<std::vector<std::string>> hosts = look_up_(source.target.name->host);
    error.Update(hosts.status());
    // If the name service is down, the replicas may well be up.
    if (!hosts.ok()) continue;
    source.addresses.clear();
    for (const std::string& host : *hosts) {
      source.addresses.push_back(HostPort{host, source.target.name->port}.ToString());
    }
  }
  refreshed_ = absl::Now();

  const Lock lock(mutex_);
  if (!error.ok()) look_up_error_ = error;
  std::vector<std::shared_ptr<Replica>> current;
  for (const Source& source : sources_) {
    for (const std::string& address : source.addresses) {
      const auto is_it = [&](const auto& replica) { return replica->address == address; };
      if (std::ranges::any_of(current, is_it)) continue;
      const auto known = std::ranges::find_if(replicas_, is_it);
      if (known != replicas_.end()) {
        current.push_back(*known);
        continue;
      }
      current.push_back(Open(source.target, address));
      // Clients that start together should not all begin with the same replica.
      current.back()->last_used = absl::FromUnixSeconds(absl::Uniform(random_, 0, 1'000'000));
    }
  }
  replicas_ = std::move(current);
}

absl::StatusOr<std::shared_ptr<Replica>> ReplicaSet::Acquire(const std::set<std::string>& unfit) {
  Refresh();
  const Lock lock(mutex_);
  if (replicas_.empty()) return look_up_error_;
  const auto is_unfit = [&](const auto& replica) { return unfit.contains(replica->address); };
  if (std::ranges::all_of(replicas_, is_unfit)) {
    return absl::FailedPreconditionError("no replica can take the job");
  }
  const absl::Time now = absl::Now();
  std::shared_ptr<Replica> best;
  std::tuple<bool, int, absl::Time> best_rank;
  for (const std::shared_ptr<Replica>& replica : replicas_) {
    if (is_unfit(replica)) continue;
    const std::tuple rank(!LooksSound(*replica), replica->calls, replica->last_used);
    if (replica->resting_until <= now && (best == nullptr || rank < best_rank)) {
      best = replica;
      best_rank = rank;
    }
  }
  if (best != nullptr) {
    ++best->calls;
    best->last_used = now;
  }
  return best;
}

void ReplicaSet::Release(Replica& replica, bool rest) {
  const Lock lock(mutex_);
  --replica.calls;
  if (!rest) {
    replica.failures = 0;
    return;
  }
  const absl::Duration longest = kFirstRest * (1 << std::min(replica.failures, kMaxRestDoublings));
  replica.resting_until = absl::Now() + longest * absl::Uniform(random_, 0.5, 1.0);
  ++replica.failures;
}

std::vector<std::shared_ptr<Replica>> ReplicaSet::AcquireIdle(int64_t most) {
  Refresh();
  const Lock lock(mutex_);
  const absl::Time now = absl::Now();
  std::vector<std::shared_ptr<Replica>> idle = replicas_;
  std::erase_if(idle, [&](const auto& replica) {
    return replica->calls > 0 || replica->resting_until > now || !LooksSound(*replica);
  });
  std::ranges::sort(idle, {}, &Replica::last_used);
  idle.resize(std::min(std::ssize(idle), most));
  for (const std::shared_ptr<Replica>& replica : idle) {
    ++replica->calls;
    replica->last_used = now;
  }
  return idle;
}

absl::StatusOr<std::vector<std::shared_ptr<Replica>>> ReplicaSet::All() {
  Refresh();
  const Lock lock(mutex_);
  if (replicas_.empty()) return look_up_error_;
  return replicas_;
}

}  // namespace beacon
