#include "tests/server/harness/server_process.h"

#include <absl/strings/str_split.h>
#include <absl/time/clock.h>
#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <stdexcept>

#include "tests/server/harness/socket.h"

namespace beacon::test {
namespace {

std::vector<std::string> WithDefaults(std::vector<std::string> arguments) {
  for (const auto& [flag, value] : {std::pair{"--listen", "127.0.0.1:0"},
                                    {"--metrics-listen", "127.0.0.1:0"},
                                    {"--devices", "cpu"},
                                    {"--log-format", "json"}}) {
    if (std::ranges::count(arguments, flag) == 0) arguments.insert(arguments.end(), {flag, value});
  }
  return arguments;
}

}  // namespace

bool Eventually(const std::function<bool()>& condition) {
  const absl::Time deadline = absl::Now() + absl::Minutes(1);
  while (!condition()) {
    if (absl::Now() > deadline) return false;
    absl::SleepFor(absl::Milliseconds(5));
  }
  return true;
}

Program::Program(std::vector<std::string> arguments) {
  arguments.insert(arguments.begin(), BuildDir() / "bin/beacon-server");
  std::vector<char*> argv(arguments.size() + 1);
  std::ranges::transform(arguments, argv.begin(), [](std::string& text) { return text.data(); });
  const int log = open((scratch_ / "log").c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
  pid_ = fork();
  if (pid_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    dup2(log, STDOUT_FILENO);
    dup2(log, STDERR_FILENO);
    execv(argv[0], argv.data());
    _exit(127);
  }
  close(log);
  if (pid_ < 0) throw std::runtime_error("cannot start beacon-server");
}

Program::~Program() {
  if (exit_code_) return;
  Signal(SIGTERM);
  EXPECT_EQ(Wait(), 0) << Output();
}

void Program::Signal(int signal) const {
  if (!exit_code_) kill(pid_, signal);
}

bool Program::Running() {
  if (int status = 0; !exit_code_ && waitpid(pid_, &status, WNOHANG) == pid_) {
    exit_code_ = WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
  }
  return !exit_code_;
}

int Program::Wait() {
  while (!Eventually([&] { return !Running(); })) Signal(SIGKILL);
  return *exit_code_;
}

std::string Program::Output() const { return Read(scratch_ / "log"); }

ServerProcess::ServerProcess(const std::vector<std::string>& arguments)
    : Program(WithDefaults(arguments)) {
  Eventually([&] { return !Events("listening").empty() || !Running(); });
  if (Events("listening").empty()) throw std::runtime_error("no server started: " + Output());
  address_ = Events("listening")[0]["address"];
  metrics_address_ = Events("listening")[0]["metrics"];
}

std::shared_ptr<grpc::Channel> ServerProcess::Channel() const { return PlainChannel(address_); }

Client ServerProcess::Connect() const { return Client::Connect({.targets = address_}).value(); }

std::vector<nlohmann::json> ServerProcess::Events(const std::string& event) const {
  std::vector<nlohmann::json> events;
  const std::string output = Output();
  for (const absl::string_view line : absl::StrSplit(output, '\n')) {
    const auto json = nlohmann::json::parse(line, nullptr, /*allow_exceptions=*/false);
    if (json.is_object() && json.at("event") == event) events.push_back(json);
  }
  return events;
}

HttpReply ServerProcess::Get(const std::string& path) const {
  const Socket socket = Socket::ConnectTo(metrics_address_);
  socket.Send("GET " + path + " HTTP/1.0\r\n\r\n");
  std::string reply;
  for (std::string part; !(part = socket.Receive()).empty();) reply += part;
  return {std::stoi(reply.substr(reply.find(' '))), reply.substr(reply.find("\r\n\r\n") + 4)};
}

double ServerProcess::Metric(const std::string& series) const {
  const std::string text = Get("/metrics").body;
  const size_t start = text.find("\n" + series + " ");
  if (start == std::string::npos) throw std::runtime_error("no series " + series);
  return std::stod(text.substr(start + series.size() + 2));
}

double ServerProcess::Jobs(const std::string& outcome) const {
  return Metric("beacon_jobs_total{outcome=\"" + outcome + "\"}");
}

bool ServerProcess::BecomesIdle() const {
  const auto gauges = {"beacon_jobs_queued",
                       "beacon_jobs_running",
                       "beacon_channels_outstanding",
                       "beacon_weights_outstanding",
                       R"(beacon_workers_busy{device="cpu"})",
                       R"(beacon_memory_reserved_bytes{device="cpu"})"};
  return Eventually([&] {
    return std::ranges::all_of(gauges, [&](const char* gauge) { return Metric(gauge) == 0; });
  });
}

}  // namespace beacon::test
