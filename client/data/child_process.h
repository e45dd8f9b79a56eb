#ifndef BEACON_CLIENT_DATA_CHILD_PROCESS_H_
#define BEACON_CLIENT_DATA_CHILD_PROCESS_H_

#include <absl/status/statusor.h>
#include <sys/types.h>

#include <memory>
#include <stop_token>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "client/data/descriptor.h"

namespace beacon::data {

// A program that answers lines on its standard input with lines on its standard output. It is
// killed with this object. UNAVAILABLE says that it has ended, and DEADLINE_EXCEEDED that it has
// been silent for minutes.
class ChildProcess {
 public:
  // The first word is looked for on the PATH. No shell is involved.
  static absl::StatusOr<std::unique_ptr<ChildProcess>> Start(std::vector<std::string> words,
                                                             const std::stop_token& stop);

  ChildProcess(const ChildProcess&) = delete;
  ChildProcess& operator=(const ChildProcess&) = delete;
  ~ChildProcess();

  absl::Status WriteLine(std::string line);
  absl::StatusOr<std::string> ReadLine();

 private:
  ChildProcess(int socket, std::stop_token stop) : socket_(socket), stop_(std::move(stop)) {}

  absl::Status Await(int events) const;

  Descriptor socket_;
  std::stop_token stop_;
  pid_t id_ = -1;
  std::string received_;
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_CHILD_PROCESS_H_
