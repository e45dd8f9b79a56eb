#include "server/service/credentials.h"

#include <absl/strings/match.h>
#include <grpcpp/security/tls_credentials_options.h>
#include <openssl/crypto.h>

#include <vector>

#include "common/status.h"

namespace beacon {

absl::Status CheckExposure(const std::string& address, const SecurityOptions& options) {
  const bool encrypted = !options.tls.certificate.empty();
  const bool authenticated = !options.token_file.empty() || !options.tls.authorities.empty();
  if (IsLoopback(address) || options.insecure || (encrypted && authenticated)) {
    return absl::OkStatus();
  }
  return Invalid("listening on ", address, " opens the server to the network; give --tls-cert and ",
                 "--tls-key with --token-file or --tls-client-ca, or else pass --insecure");
}

absl::StatusOr<std::shared_ptr<grpc::ServerCredentials>> MakeServerCredentials(
    const SecurityOptions& options) {
  if (!options.token_file.empty()) RETURN_IF_ERROR(ReadTokens(options.token_file).status());
  const TlsFiles& files = options.tls;
  if (files.certificate.empty() && files.key.empty()) {
    if (files.authorities.empty()) return grpc::InsecureServerCredentials();
    return Invalid("--tls-client-ca needs --tls-cert and --tls-key");
  }
  RETURN_IF_ERROR(CheckTlsFiles(files));
  grpc::experimental::TlsServerCredentialsOptions tls(nullptr);
  WatchTlsFiles(files, tls);
  tls.set_cert_request_type(files.authorities.empty()
                                ? GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE
                                : GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY);
  return grpc::experimental::TlsServerCredentials(tls);
}

absl::Status Authorize(const std::string& token_file, const grpc::ServerContext& context) {
  if (token_file.empty()) return absl::OkStatus();
  const auto entry = context.client_metadata().find(kTokenKey);
  absl::string_view offered;
  if (entry != context.client_metadata().end()) {
    offered = {entry->second.data(), entry->second.size()};
  }
  if (!absl::StartsWithIgnoreCase(offered, kTokenPrefix)) {
    return absl::UnauthenticatedError("the server needs a bearer token; give --token-file");
  }
  offered.remove_prefix(absl::string_view(kTokenPrefix).size());

  const absl::StatusOr<std::vector<std::string>> tokens = ReadTokens(token_file);
  if (!tokens.ok()) return absl::UnavailableError("the server cannot read its token file");
  for (const std::string& token : *tokens) {
    if (token.size() == offered.size() &&
        CRYPTO_memcmp(token.data(), offered.data(), token.size()) == 0) {
      return absl::OkStatus();
    }
  }
  return absl::UnauthenticatedError("the server does not accept this token; ask for a current one");
}

}  // namespace beacon
