#include "common/wire/transport.h"

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <arpa/inet.h>
#include <grpcpp/security/tls_certificate_provider.h>
#include <grpcpp/security/tls_credentials_options.h>
#include <openssl/err.h>
#include <openssl/ssl.h>

#include <algorithm>
#include <fstream>
#include <memory>

#include "common/status.h"

namespace beacon {
namespace {

constexpr size_t kMaxTokenFileBytes = size_t{1} << 20;
constexpr size_t kMaxTokenBytes = 4096;
constexpr unsigned kTlsRefreshSeconds = 1;

}  // namespace

absl::Status CheckTlsFiles(const TlsFiles& files) {
  if (files.certificate.empty() != files.key.empty()) {
    return Invalid("a TLS certificate and its key go together; give both");
  }
  const std::unique_ptr<SSL_CTX, void (*)(SSL_CTX*)> owner(SSL_CTX_new(TLS_method()), SSL_CTX_free);
  SSL_CTX* context = owner.get();
  // Without this, an encrypted key would ask for its password on the terminal.
  SSL_CTX_set_default_passwd_cb(context, [](char*, int, int, void*) { return 0; });
  const auto refuse = [](const std::string& path, const std::string& expected) {
    ERR_clear_error();
    return Invalid(path, std::ifstream(path) ? " does not hold " + expected : " cannot be read");
  };
  if (!files.authorities.empty() &&
      SSL_CTX_load_verify_locations(context, files.authorities.c_str(), nullptr) != 1) {
    return refuse(files.authorities, "certificates in PEM form");
  }
  if (files.certificate.empty()) return absl::OkStatus();
  if (SSL_CTX_use_certificate_chain_file(context, files.certificate.c_str()) != 1) {
    return refuse(files.certificate, "a certificate in PEM form");
  }
  if (SSL_CTX_use_PrivateKey_file(context, files.key.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context) != 1) {
    return refuse(files.key, "the unencrypted PEM key of " + files.certificate);
  }
  return absl::OkStatus();
}

std::string HostPort::ToString() const {
  return absl::StrContains(host, ':') ? absl::StrCat("[", host, "]:", port)
                                      : absl::StrCat(host, ":", port);
}

absl::StatusOr<HostPort> ParseHostPort(const std::string& text) {
  HostPort result{.host = text};
  bool valid = true;
  if (const size_t colon = text.rfind(':'); colon != std::string::npos && text.back() != ']') {
    result.host.resize(colon);
    valid = absl::SimpleAtoi(text.substr(colon + 1), &result.port);
  }
  const bool bracketed = result.host.starts_with('[') && result.host.ends_with(']');
  if (bracketed) result.host = result.host.substr(1, result.host.size() - 2);
  if (!valid || result.port < 0 || result.port > 65535 || result.host.empty() ||
      result.host.find_first_of(bracketed ? "[]/ ," : "[]/ ,:") != std::string::npos) {
    return Invalid("'", text,
                   "' is not an address; write HOST:PORT, such as 127.0.0.1:", kDefaultPort,
                   " or [::1]:", kDefaultPort);
  }
  return result;
}

bool IsLoopback(const std::string& address) {
  if (address.starts_with("unix:")) return true;
  const absl::StatusOr<HostPort> parsed = ParseHostPort(address);
  if (!parsed.ok()) return false;
  in_addr v4{};
  in6_addr v6{};
  return parsed->host == "localhost" ||
         (inet_pton(AF_INET, parsed->host.c_str(), &v4) == 1 && ntohl(v4.s_addr) >> 24 == 127) ||
         (inet_pton(AF_INET6, parsed->host.c_str(), &v6) == 1 && IN6_IS_ADDR_LOOPBACK(&v6));
}

absl::StatusOr<std::vector<std::string>> ReadTokens(const std::string& path) {
  const std::string subject = "the token file " + path;
  std::ifstream file(path, std::ios::binary);
  if (!file) return Invalid(subject, " cannot be read");
  std::string text;
  for (char byte = 0; text.size() <= kMaxTokenFileBytes && file.get(byte);) text += byte;
  if (text.size() > kMaxTokenFileBytes) return Invalid(subject, " is larger than 1 MiB");

  std::vector<std::string> tokens;
  for (const absl::string_view line : absl::StrSplit(text, '\n', absl::SkipWhitespace())) {
    const std::string& token = tokens.emplace_back(absl::StripAsciiWhitespace(line));
    if (token.size() > kMaxTokenBytes || !std::ranges::all_of(token, absl::ascii_isgraph)) {
      return Invalid(subject, " must hold one token a line, each of at most ", kMaxTokenBytes,
                     " ASCII characters and without spaces");
    }
  }
  if (tokens.empty()) return Invalid(subject, " holds no token");
  return tokens;
}

void WatchTlsFiles(const TlsFiles& files, grpc::experimental::TlsCredentialsOptions& options) {
  if (files.authorities.empty() && files.certificate.empty()) return;
  options.set_certificate_provider(
      std::make_shared<grpc::experimental::FileWatcherCertificateProvider>(
          files.key, files.certificate, files.authorities, kTlsRefreshSeconds));
  if (!files.authorities.empty()) options.watch_root_certs();
  if (!files.certificate.empty()) options.watch_identity_key_cert_pairs();
}

}  // namespace beacon
