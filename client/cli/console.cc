#include "client/cli/console.h"

#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/time/clock.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <iostream>
#include <string_view>

namespace beacon {
namespace {

constexpr int kBarWidth = 24;

bool IsTerminal() {
  const char* kind = std::getenv("TERM");
  return isatty(STDERR_FILENO) != 0 && (kind == nullptr || std::string_view(kind) != "dumb");
}

size_t TerminalWidth() {
  winsize size{};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

}  // namespace

std::string Printable(const std::string& text) {
  std::string printable;
  for (const unsigned char byte : text) {
    if (byte < 0x20 || byte == 0x7f) {
      absl::StrAppendFormat(&printable, "\\x%02x", byte);
    } else {
      printable += static_cast<char>(byte);
    }
  }
  return printable;
}

std::string FormatSeconds(double seconds) {
  if (seconds < 10) return absl::StrFormat("%.1fs", seconds);
  const int64_t whole = std::llround(seconds);
  if (whole < 60) return absl::StrCat(whole, "s");
  if (whole < 3600) return absl::StrFormat("%dm %02ds", whole / 60, whole % 60);
  return absl::StrFormat("%dh %02dm", whole / 3600, whole % 3600 / 60);
}

Console::Console() : is_terminal_(IsTerminal()) {}

Console::~Console() { Clear(); }

void Console::Erase() {
  if (bar_drawn_) std::cerr << "\r\033[K";
  bar_drawn_ = false;
}

void Console::Clear() {
  const absl::MutexLock lock(&mutex_);
  Erase();
}

void Console::Say(const std::string& message) {
  const absl::MutexLock lock(&mutex_);
  Erase();
  std::cerr << Printable(message) + "\n";
}

void Console::Show(const std::string& phase, const std::string& detail, double fraction) {
  const absl::MutexLock lock(&mutex_);
  const absl::Time now = absl::Now();
  if (phase != phase_) {
    phase_ = phase;
    phase_start_ = last_shown_ = now;
    first_fraction_ = last_fraction_ = fraction;
  }
  const absl::Duration quiet = now - last_shown_;
  const bool due = is_terminal_ ? quiet >= absl::Milliseconds(100)
                                : quiet >= absl::Seconds(30) || (quiet >= absl::Seconds(1) &&
                                                                 fraction - last_fraction_ >= 0.1);
  if (!due) return;
  last_shown_ = now;
  last_fraction_ = fraction;

  const double elapsed = absl::ToDoubleSeconds(now - phase_start_);
  std::string text = absl::StrFormat("%3d%%", static_cast<int>(100 * fraction));
  if (elapsed >= 1 && fraction > first_fraction_ && fraction < 1) {
    const double left = elapsed * (1 - fraction) / (fraction - first_fraction_);
    absl::StrAppend(&text, "  ", FormatSeconds(left), " left");
  }
  if (!detail.empty()) absl::StrAppend(&text, "  ", Printable(detail));
  if (!is_terminal_) {
    std::cerr << absl::StrCat(phase, " ", text, "\n");
    return;
  }
  const int filled = std::clamp<int>(fraction * kBarWidth, 0, kBarWidth);
  const std::string line = absl::StrCat(phase, " [", std::string(filled, '#'),
                                        std::string(kBarWidth - filled, '.'), "] ", text);
  std::cerr << "\r" + line.substr(0, TerminalWidth() - 1) + "\033[K";
  bar_drawn_ = true;
}

}  // namespace beacon
