#ifndef BEACON_SERVER_SERVICE_HTTP_ENDPOINTS_H_
#define BEACON_SERVER_SERVICE_HTTP_ENDPOINTS_H_

#include <absl/status/statusor.h>

#include <memory>

#include "common/wire/transport.h"
#include "server/service/backend.h"

namespace beacon {

// Serves /metrics, /livez and /readyz in plain HTTP, on threads of its own, so that probes and
// scrapes need no credentials and never wait for a job. Nothing here names a job or a user.
//
// The listener lasts as long as the process, since CivetWeb takes two seconds to stop. Once
// `backend` is gone it answers 503. Returns the address with the port that it got.
absl::StatusOr<HostPort> ServeHttpEndpoints(HostPort address, std::weak_ptr<const Backend> backend);

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_HTTP_ENDPOINTS_H_
