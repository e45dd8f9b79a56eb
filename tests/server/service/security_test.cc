#include <absl/strings/str_format.h>

#include <cstdlib>
#include <filesystem>

#include "server/service/credentials.h"
#include "tests/server/harness/jobs.h"
#include "tests/server/harness/server_process.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

using Code = absl::StatusCode;
using ::testing::HasSubstr;
using ::testing::Not;

class SecurityTest : public testing::Test {
 protected:
  std::string Path(const std::string& name) const { return dir_ / name; }

  // NAME.crt, for localhost and its own authority, and NAME.key.
  void MakeCertificate(const std::string& name) const {
    const std::string command = absl::StrFormat(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=%s "
        "-addext subjectAltName=DNS:localhost -out '%s' -keyout '%s' 2>/dev/null",
        name, Path(name + ".crt"), Path(name + ".key"));
    ASSERT_EQ(std::system(command.c_str()), 0);  // NOLINT(bugprone-command-processor)
  }

  std::vector<std::string> TlsFlags(const std::string& flag, const std::string& file) const {
    return {"--tls-cert", Path("server.crt"), "--tls-key", Path("server.key"), flag, Path(file)};
  }

  static std::string Localhost(const ServerProcess& server) {
    return HostPort{"localhost", ParseHostPort(server.address())->port}.ToString();
  }

  // One attempt, on a new connection.
  static absl::Status Try(ConnectOptions options) {
    options.retry_for = absl::ZeroDuration();
    ASSIGN_OR_RETURN(const Client client, Client::Connect(options));
    return client.QuantizeLayer(SmallJob()).status();
  }

  ScratchDir dir_;
};

TEST_F(SecurityTest, TokensAreDemandedBeforeAnyUploadAndCanBeRotated) {
  MakeCertificate("server");
  Write(Path("accepted"), "first-secret\r\nsecond-secret\n");
  const ServerProcess server(TlsFlags("--token-file", "accepted"));
  ConnectOptions options{.targets = Localhost(server), .tls_ca_file = Path("server.crt")};
  EXPECT_THAT(Try(options), FailsWith(Code::kUnauthenticated, "needs a bearer token"));
  const Client anonymous = Client::Connect(options).value();
  EXPECT_THAT(anonymous.ListJobs().at(0).answer, FailsWith(Code::kUnauthenticated, ""));
  EXPECT_THAT(anonymous.GetServerInfo().at(0).answer, FailsWith(Code::kUnauthenticated, ""));

  options.token_file = Path("mine");
  for (const char* wrong : {"wrong-secret", "first-secre", "first-secrets"}) {
    Write(options.token_file, wrong);
    EXPECT_THAT(Try(options), FailsWith(Code::kUnauthenticated, "does not accept"));
  }
  EXPECT_EQ(server.Jobs("unauthenticated"), 4);
  EXPECT_EQ(server.Metric("beacon_received_bytes_total"), 0);

  Write(options.token_file, "second-secret\n");
  EXPECT_OK(Try(options));
  Write(Path("accepted"), "third-secret\n");
  EXPECT_THAT(Try(options), FailsWith(Code::kUnauthenticated, ""));
  Write(Path("accepted"), "\n");
  EXPECT_THAT(Try(options), FailsWith(Code::kUnavailable, "cannot read its token file"));
  EXPECT_THAT(server.Output(), Not(HasSubstr("-secre")));
}

TEST_F(SecurityTest, MutualTlsAdmitsOnlyTrustedClientsAndFollowsANewCertificate) {
  for (const char* name : {"server", "renewed", "client", "stranger"}) MakeCertificate(name);
  const ServerProcess server(TlsFlags("--tls-client-ca", "client.crt"));
  const auto as = [&](const std::string& client, const std::string& trusted) {
    return ConnectOptions{.targets = Localhost(server),
                          .tls_ca_file = Path(trusted + ".crt"),
                          .tls_cert_file = Path(client + ".crt"),
                          .tls_key_file = Path(client + ".key")};
  };
  const auto refused = FailsWith(Code::kUnavailable, "same TLS settings");
  EXPECT_THAT(Try({.targets = server.address()}), refused);
  EXPECT_THAT(Try({.targets = Localhost(server), .tls_ca_file = Path("server.crt")}), refused);
  EXPECT_THAT(Try(as("stranger", "server")), refused);
  EXPECT_THAT(Try(as("client", "renewed")), refused);
  ConnectOptions by_address = as("client", "server");
  by_address.targets = server.address();
  EXPECT_THAT(Try(by_address), refused);
  EXPECT_EQ(server.Metric("beacon_received_bytes_total"), 0);
  EXPECT_EQ(server.Get("/readyz").code, 200);

  by_address.tls_server_name = "localhost";
  EXPECT_OK(Try(by_address));
  EXPECT_OK(Try(as("client", "server")));

  Write(Path("old.crt"), Read(Path("server.crt")));
  Write(Path("server.key"), Read(Path("renewed.key")));
  Write(Path("server.crt"), Read(Path("renewed.crt")));
  EXPECT_TRUE(Eventually([&] { return Try(as("client", "renewed")).ok(); }));
  EXPECT_THAT(Try(as("client", "old")), refused);
  EXPECT_THAT(server.Output(), Not(HasSubstr("PRIVATE KEY")));
}

TEST_F(SecurityTest, BadFilesAreNamedAtStart) {
  MakeCertificate("one");
  MakeCertificate("other");
  Write(Path("spaced"), "Bearer secret\n");
  const auto refusal = [](const SecurityOptions& options) {
    return std::string(MakeServerCredentials(options).status().message());
  };
  EXPECT_THAT(refusal({{"", Path("one.crt"), Path("other.key")}}), HasSubstr("other.key does not"));
  EXPECT_THAT(refusal({{"", Path("one.key"), Path("one.crt")}}), HasSubstr("one.key does not"));
  EXPECT_THAT(refusal({{"", Path("none"), Path("one.key")}}), HasSubstr("none cannot be read"));
  EXPECT_THAT(refusal({{"", Path("one.crt"), ""}}), HasSubstr("give both"));
  EXPECT_THAT(refusal({{Path("one.crt")}}), HasSubstr("needs --tls-cert"));
  EXPECT_THAT(refusal({.token_file = Path("spaced")}),
              testing::AllOf(HasSubstr("without spaces"), Not(HasSubstr("secret"))));
}

TEST(ExposureTest, BeyondLoopbackTakesEncryptionAndAuthenticationOrTheFlag) {
  const TlsFiles tls{"", "crt", "key"};
  for (const char* local : {"127.0.0.1:1", "127.8.8.8:1", "localhost:1", "[::1]:1", "unix:/s"}) {
    EXPECT_OK(CheckExposure(local, {}));
  }
  for (const char* open : {"0.0.0.0:1", "[::]:1", "localhost.example:1", "127.example:1"}) {
    const auto refused = FailsWith(Code::kInvalidArgument, "--insecure");
    EXPECT_THAT(CheckExposure(open, {}), refused);
    EXPECT_THAT(CheckExposure(open, {tls}), refused);
    EXPECT_THAT(CheckExposure(open, {.token_file = "tokens"}), refused);
    EXPECT_OK(CheckExposure(open, {tls, "tokens"}));
    EXPECT_OK(CheckExposure(open, {{"ca", "crt", "key"}}));
    EXPECT_OK(CheckExposure(open, {.insecure = true}));
  }
}

}  // namespace
}  // namespace beacon::test
