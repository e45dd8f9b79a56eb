#ifndef BEACON_CLIENT_CLI_CONSOLE_H_
#define BEACON_CLIENT_CLI_CONSOLE_H_

#include <absl/synchronization/mutex.h>
#include <absl/time/time.h>

#include <string>

namespace beacon {

// With control characters escaped, so that a name from a file cannot steer the terminal.
std::string Printable(const std::string& text);

// "4.2s", "3m 07s", "2h 15m"
std::string FormatSeconds(double seconds);

// Progress and messages on standard error: a bar that is redrawn on a terminal, and otherwise a
// plain line now and then. Thread-safe.
class Console {
 public:
  Console();
  Console(const Console&) = delete;
  Console& operator=(const Console&) = delete;
  ~Console();

  // Time left is judged from the first call that named this phase.
  void Show(const std::string& phase, const std::string& detail, double fraction);
  void Say(const std::string& message);
  // Takes the bar away, before a result is printed.
  void Clear();

 private:
  void Erase();

  const bool is_terminal_;
  absl::Mutex mutex_;
  bool bar_drawn_ = false;
  std::string phase_;
  absl::Time phase_start_;
  double first_fraction_ = 0;
  absl::Time last_shown_;
  double last_fraction_ = 0;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_CONSOLE_H_
