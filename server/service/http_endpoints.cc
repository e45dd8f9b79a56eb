#include "server/service/http_endpoints.h"

#include <absl/strings/str_cat.h>
#include <civetweb.h>

#include <array>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>

namespace beacon {
namespace {

int Reply(mg_connection* connection, int code, const std::string& body) {
  const std::string response = absl::StrCat(
      "HTTP/1.1 ", code, " ", mg_get_response_code_text(connection, code),
      "\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: ", body.size(),
      "\r\nConnection: close\r\n\r\n", body);
  mg_write(connection, response.data(), response.size());
  return code;
}

int Handle(mg_connection* connection) {
  const mg_request_info& request = *mg_get_request_info(connection);
  const auto backend = static_cast<std::weak_ptr<const Backend>*>(request.user_data)->lock();
  if (backend == nullptr) return Reply(connection, 503, "stopped\n");
  const std::string_view path = request.local_uri != nullptr ? request.local_uri : "";
  if (path == "/metrics") return Reply(connection, 200, backend->RenderMetrics());
  if (path != "/livez" && path != "/readyz") {
    return Reply(connection, 404, "try /metrics, /livez or /readyz\n");
  }
  if (!backend->Alive()) return Reply(connection, 503, "a device has hung, or all have failed\n");
  if (path == "/readyz" && !backend->Ready()) return Reply(connection, 503, "draining\n");
  return Reply(connection, 200, "ok\n");
}

}  // namespace

absl::StatusOr<HostPort> ServeHttpEndpoints(HostPort address,
                                            std::weak_ptr<const Backend> backend) {
  // To CivetWeb, "+PORT" is every address of both families, which is what [::] is to gRPC.
  const std::string port =
      address.host == "::" ? absl::StrCat("+", address.port) : address.ToString();
  std::array<const char*, 7> options = {"listening_ports",    port.c_str(), "num_threads", "8",
                                        "request_timeout_ms", "2000",       nullptr};
  mg_callbacks callbacks{};
  callbacks.begin_request = Handle;
  auto shared = std::make_unique<std::weak_ptr<const Backend>>(std::move(backend));
  const mg_context* context = mg_start(&callbacks, shared.get(), options.data());
  if (context == nullptr) {
    return absl::UnavailableError(absl::StrCat("cannot serve metrics on ", address.ToString(),
                                               "; is it taken? Choose another --metrics-listen"));
  }
  std::ignore = shared.release();  // The listener's from now on.
  mg_server_port bound{};
  if (mg_get_server_ports(context, 1, &bound) == 1) address.port = bound.port;
  return address;
}

}  // namespace beacon
