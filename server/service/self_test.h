#ifndef BEACON_SERVER_SERVICE_SELF_TEST_H_
#define BEACON_SERVER_SERVICE_SELF_TEST_H_

#include <absl/status/status.h>

#include <ostream>
#include <string>

namespace beacon {

// Checks each device against the CPU, times one job on its workers, and writes a line about it to
// `out`. It is an error if any device fails.
absl::Status RunSelfTest(const std::string& devices, int threads, std::ostream& out);

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_SELF_TEST_H_
