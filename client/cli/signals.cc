#include "client/cli/signals.h"

#include <atomic>
#include <csignal>
#include <cstdlib>
#include <thread>

namespace beacon {
namespace {

std::atomic<int> stopping_signal = 0;

}  // namespace

std::stop_token StopOnSignals() {
  // A file size limit is then a failed write, which has a message.
  std::signal(SIGXFSZ, SIG_IGN);
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);

  std::stop_source source;
  std::thread([signals, source]() mutable {
    int number = 0;
    sigwait(&signals, &number);
    stopping_signal = number;
    source.request_stop();
    sigwait(&signals, &number);
    std::_Exit(128 + number);
  }).detach();
  return source.get_token();
}

int StoppingSignal() { return stopping_signal; }

}  // namespace beacon
