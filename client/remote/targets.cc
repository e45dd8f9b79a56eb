#include "client/remote/targets.h"

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>
#include <netdb.h>

#include <array>
#include <memory>

#include "common/status.h"

namespace beacon {
namespace {

absl::StatusOr<Target> ParseTarget(absl::string_view text) {
  Target target{std::string(text)};
  if (text.rfind("http://", 0) == 0 || text.rfind("https://", 0) == 0) {
    return Invalid("'", text, "' is a URL; write the server as HOST:PORT");
  }
  if (absl::StartsWith(text, "unix:") || absl::StartsWith(text, "unix-abstract:")) return target;
  if (!absl::ConsumePrefix(&text, "dns:///") && absl::StrContains(text, "://")) return target;
  for (const absl::string_view scheme : {"dns:", "ipv4:", "ipv6:"}) {
    absl::ConsumePrefix(&text, scheme);
  }
  ASSIGN_OR_RETURN(target.name, ParseHostPort(std::string(text)));
  return target;
}

}  // namespace

absl::StatusOr<std::vector<Target>> ParseTargets(const std::string& list) {
  std::vector<Target> targets;
  for (const absl::string_view text : absl::StrSplit(list, ',', absl::SkipWhitespace())) {
    ASSIGN_OR_RETURN(targets.emplace_back(), ParseTarget(absl::StripAsciiWhitespace(text)));
  }
  if (targets.empty()) return Invalid("no server is named; give HOST:PORT or a list of them");
  return targets;
}

absl::Status CheckTokenIsSafe(const std::vector<Target>& targets, bool tls) {
  for (const Target& target : targets) {
    if (!tls && !IsLoopback(target.name ? target.name->ToString() : target.text)) {
      return Invalid("the token would go to ", target.text, " in plain text; give --tls-ca");
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<std::string>> LookUpHost(const std::string& host) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  if (const int error = getaddrinfo(host.c_str(), nullptr, &hints, &first); error != 0) {
    return absl::UnavailableError(absl::StrCat("cannot find ", host, ": ", gai_strerror(error)));
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(first, freeaddrinfo);
  std::vector<std::string> v4;
  std::vector<std::string> v6;
  for (const addrinfo* entry = first; entry != nullptr; entry = entry->ai_next) {
    std::array<char, NI_MAXHOST> text{};
    if (getnameinfo(entry->ai_addr, entry->ai_addrlen, text.data(), text.size(), nullptr, 0,
                    NI_NUMERICHOST) == 0) {
      (entry->ai_family == AF_INET ? v4 : v6).emplace_back(text.data());
    }
  }
  return v4.empty() ? v6 : v4;
}

}  // namespace beacon
