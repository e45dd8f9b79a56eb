#ifndef BEACON_SERVER_SERVICE_HTTP_ENDPOINTS_H_
#define BEACON_SERVER_SERVICE_HTTP_ENDPOINTS_H_

#include <absl/status/statusor.h>

#include <memory>

#include "common/wire/transport.h"
#include "server/service/backend.h"

struct mg_context;

namespace beacon {

// Serves /metrics, /livez and /readyz in plain HTTP, on threads of its own, so that probes and
// scrapes need no credentials and never wait for a job. Nothing here names a job or a user.
class HttpEndpoints {
 public:
  // `backend` must outlive the result. Port 0 picks a free one.
  static absl::StatusOr<HttpEndpoints> Start(HostPort address, Backend& backend);

  const HostPort& address() const { return address_; }

 private:
  HttpEndpoints(HostPort address, mg_context* context);

  HostPort address_;
  std::unique_ptr<mg_context, void (*)(mg_context*)> context_;
};

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_HTTP_ENDPOINTS_H_
