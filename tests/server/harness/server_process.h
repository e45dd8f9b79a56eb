#ifndef BEACON_TESTS_SERVER_HARNESS_SERVER_PROCESS_H_
#define BEACON_TESTS_SERVER_HARNESS_SERVER_PROCESS_H_

#include <grpcpp/channel.h>
#include <sys/types.h>

#include <functional>
#include <memory>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

#include "client/remote/client.h"
#include "tests/support/files.h"

namespace beacon::test {

// Asks again and again; false if the answer is still no after a minute.
bool Eventually(const std::function<bool()>& condition);

// beacon-server with exactly these arguments. It dies with the thread that started it.
class Program {
 public:
  explicit Program(std::vector<std::string> arguments);
  Program(const Program&) = delete;
  Program& operator=(const Program&) = delete;
  // If it has not been waited for, stops it and expects a clean exit.
  ~Program();

  void Signal(int signal) const;
  bool Running();
  // Its exit code, or minus the signal that ended it.
  int Wait();
  // Standard output and standard error so far.
  std::string Output() const;

 private:
  ScratchDir scratch_;
  pid_t pid_;
  std::optional<int> exit_code_;
};

struct HttpReply {
  int code = 0;
  std::string body;
};

// A server that is listening, on free loopback ports unless the arguments say otherwise.
class ServerProcess : public Program {
 public:
  explicit ServerProcess(const std::vector<std::string>& arguments = {});

  const std::string& address() const { return address_; }
  // Both in plain text, without a token.
  std::shared_ptr<grpc::Channel> Channel() const;
  Client Connect() const;

  // The log's lines for one kind of event.
  std::vector<nlohmann::json> Events(const std::string& event) const;
  HttpReply Get(const std::string& path) const;
  // `series` is as in the text format, with its labels.
  double Metric(const std::string& series) const;
  double Jobs(const std::string& outcome) const;
  // Whether every gauge of work in hand reaches zero.
  bool BecomesIdle() const;

 private:
  std::string address_;
  std::string metrics_address_;
};

}  // namespace beacon::test

#endif  // BEACON_TESTS_SERVER_HARNESS_SERVER_PROCESS_H_
