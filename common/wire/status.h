#ifndef BEACON_COMMON_WIRE_STATUS_H_
#define BEACON_COMMON_WIRE_STATUS_H_

#include <absl/status/status.h>
#include <grpcpp/support/status.h>

#include <string>

namespace beacon {

grpc::Status ToGrpc(const absl::Status& status);
absl::Status FromGrpc(const grpc::Status& status);

// Like About, but a message that already begins with the job's name keeps just that one.
absl::Status AboutJob(const std::string& name, const absl::Status& status);

// Text that is safe in a proto string, a log and a terminal: valid UTF-8, with control characters
// as \xNN, and cut to `max_bytes`. Applying it twice changes nothing more.
std::string Printable(const std::string& text, size_t max_bytes = 256);

}  // namespace beacon

#endif  // BEACON_COMMON_WIRE_STATUS_H_
