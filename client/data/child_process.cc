#include "client/data/child_process.h"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <csignal>

#include "common/status.h"

namespace beacon::data {
namespace {

// Counted, not timed, so that a suspended run is not taken for a silent child.
constexpr int kPollMilliseconds = 100;
constexpr int kMostPolls = 3000;

absl::Status Ended() { return absl::UnavailableError("the child process has ended"); }

}  // namespace

absl::StatusOr<std::unique_ptr<ChildProcess>> ChildProcess::Start(std::vector<std::string> words,
                                                                  const std::stop_token& stop) {
  // A socket, as writing to a pipe whose reader has died would raise SIGPIPE.
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return absl::ErrnoToStatus(errno, "cannot make a socket");
  }
  std::unique_ptr<ChildProcess> child(new ChildProcess(ends[0], stop));
  const Descriptor theirs(ends[1]);

  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  posix_spawn_file_actions_adddup2(&files, theirs.get(), STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&files, theirs.get(), STDOUT_FILENO);
  posix_spawn_file_actions_addopen(&files, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
  // Its own process group keeps Ctrl-C from it, so that a stop is not reported as its failure.
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETPGROUP);

  std::vector<char*> arguments(words.size() + 1);
  for (size_t i = 0; i < words.size(); ++i) arguments[i] = words[i].data();
  pid_t id = -1;
  const int error = posix_spawnp(&id, arguments[0], &files, &attributes, arguments.data(), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&files);
  if (error != 0) return absl::ErrnoToStatus(error, "cannot run " + words[0]);
  child->id_ = id;
  return child;
}

ChildProcess::~ChildProcess() {
  if (id_ < 0) return;
  kill(id_, SIGKILL);
  while (waitpid(id_, nullptr, 0) < 0 && errno == EINTR) continue;
}

absl::Status ChildProcess::Await(int events) const {
  for (int polls = 0; polls < kMostPolls; ++polls) {
    if (stop_.stop_requested()) return absl::CancelledError("stopped on request");
    pollfd request = {.fd = socket_.get(), .events = static_cast<int16_t>(events)};
    if (poll(&request, 1, kPollMilliseconds) > 0) return absl::OkStatus();
  }
  return absl::DeadlineExceededError("the child process does not answer");
}

absl::Status ChildProcess::WriteLine(std::string line) {
  line += '\n';
  for (std::string_view rest = line; !rest.empty();) {
    RETURN_IF_ERROR(Await(POLLOUT));
    const ssize_t sent = send(socket_.get(), rest.data(), rest.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent < 0 && errno != EINTR && errno != EAGAIN) return Ended();
    if (sent > 0) rest.remove_prefix(sent);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::string> ChildProcess::ReadLine() {
  std::array<char, 65536> bytes;
  size_t end = received_.find('\n');
  while (end == std::string::npos) {
    RETURN_IF_ERROR(Await(POLLIN));
    const ssize_t count = recv(socket_.get(), bytes.data(), bytes.size(), MSG_DONTWAIT);
    if (count < 0 && (errno == EINTR || errno == EAGAIN)) continue;
    if (count <= 0) return Ended();
    received_.append(bytes.data(), count);
    end = received_.find('\n', received_.size() - count);
  }
  std::string line = received_.substr(0, end);
  received_.erase(0, end + 1);
  return line;
}

}  // namespace beacon::data
