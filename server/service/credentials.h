#ifndef BEACON_SERVER_SERVICE_CREDENTIALS_H_
#define BEACON_SERVER_SERVICE_CREDENTIALS_H_

#include <absl/status/statusor.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_context.h>

#include <memory>
#include <string>

#include "common/wire/transport.h"

namespace beacon {

struct SecurityOptions {
  // With authorities, every client must show a certificate that they have signed.
  TlsFiles tls;
  std::string token_file;
  // Allows listening beyond loopback with no credentials, or with tokens in plain text.
  bool insecure = false;
};

// Refuses to listen beyond loopback unless callers are both encrypted and authenticated.
absl::Status CheckExposure(const std::string& address, const SecurityOptions& options);

// Checks every file. Replaced certificates are taken up within a second or two.
absl::StatusOr<std::shared_ptr<grpc::ServerCredentials>> MakeServerCredentials(
    const SecurityOptions& options);

// OK if there is no token file, or the call bears one of the tokens that it holds now.
absl::Status Authorize(const std::string& token_file, const grpc::ServerContext& context);

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_CREDENTIALS_H_
