#ifndef BEACON_COMMON_WIRE_TRANSPORT_H_
#define BEACON_COMMON_WIRE_TRANSPORT_H_

// What the two ends of a connection must agree on: addresses, keepalive and credential files.

#include <absl/status/statusor.h>

#include <string>
#include <vector>

namespace grpc::experimental {
class TlsCredentialsOptions;
}  // namespace grpc::experimental

namespace beacon {

inline constexpr int kDefaultPort = 50051;

// Each end pings a silent peer this often, and gives it up if the answer takes as long again.
inline constexpr int kKeepaliveMs = 20'000;
// The server bears pings this often, so that a client's never look like abuse.
inline constexpr int kMinPingIntervalMs = 1'000;

inline constexpr char kTokenKey[] = "authorization";
inline constexpr char kTokenPrefix[] = "Bearer ";

struct HostPort {
  std::string host;  // Without brackets.
  int port = kDefaultPort;

  std::string ToString() const;
};

// "host:port", "[::1]:port", or either without the port.
absl::StatusOr<HostPort> ParseHostPort(const std::string& text);

// Whether this host:port or unix: address stays on the machine. No name is looked up.
bool IsLoopback(const std::string& address);

// The file's tokens, one a line: at least one. Errors never quote its contents.
absl::StatusOr<std::vector<std::string>> ReadTokens(const std::string& path);

// Paths of PEM files, empty where absent.
struct TlsFiles {
  std::string authorities;
  std::string certificate;
  std::string key;
};

// Names a file that is unusable, which gRPC would not notice before a handshake.
absl::Status CheckTlsFiles(const TlsFiles& files);
// Makes `options` follow the files as they are replaced. gRPC frees options only with the
// credentials that are made of them, so check the files before making any.
void WatchTlsFiles(const TlsFiles& files, grpc::experimental::TlsCredentialsOptions& options);

}  // namespace beacon

#endif  // BEACON_COMMON_WIRE_TRANSPORT_H_
