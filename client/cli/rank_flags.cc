#include "client/cli/rank_flags.h"

#include <absl/strings/numbers.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <fstream>

#include "client/cli/flags.h"
#include "common/status.h"

namespace beacon {

void RankLauncher::AddFlags(CLI::App& app) {
  CLI::Option* count = AddCount(app, "--ranks", options_.count, 1, kMaxRanks,
                                "Processes that share the calibration, such as one for each GPU");
  CLI::Option* rank = AddCount(app, "--rank", options_.rank, 0, kMaxRanks - 1,
                               "This one's number, where something else starts them");
  const auto set_address = [this](const std::string& text) {
    const size_t colon = text.rfind(':');
    if (colon == std::string::npos || colon == 0 ||
        !absl::SimpleAtoi(text.substr(colon + 1), &options_.port) || options_.port < 1 ||
        options_.port > UINT16_MAX) {
      throw CLI::ValidationError("--rendezvous", "'" + text + "' is not HOST:PORT");
    }
    options_.host = text.substr(0, colon);
  };
  CLI::Option* rendezvous = app.add_option_function<std::string>("--rendezvous", set_address,
                                                                 "Where rank 0 then listens");
  rank->needs(count, rendezvous)->option_text("N");
  rendezvous->needs(rank)->option_text("HOST:PORT");
  for (CLI::Option* flag : {count, rank, rendezvous}) flag->group("Ranks");
}

int RankLauncher::OnThisMachine() const {
  return options_.host == "127.0.0.1" ? options_.count : 1;
}

absl::Status RankLauncher::StartOthers(int port) {
  std::vector<std::string> words;
  std::ifstream own_command("/proc/self/cmdline");
  for (std::string word; std::getline(own_command, word, '\0');) words.push_back(word);
  // After the program and the command, so that they come before any "--".
  words.insert(words.begin() + 2, {"--rank", "", absl::StrCat("--rendezvous=127.0.0.1:", port)});
  for (int rank = 1; rank < options_.count; ++rank) {
    words[3] = absl::StrCat(rank);
    std::vector<char*> arguments(words.size() + 1);
    for (size_t i = 0; i < words.size(); ++i) arguments[i] = words[i].data();
    const pid_t child = fork();
    if (child < 0) return absl::ErrnoToStatus(errno, "cannot start a rank");
    if (child == 0) {
      prctl(PR_SET_PDEATHSIG, SIGKILL);
      execv("/proc/self/exe", arguments.data());
      _exit(1);
    }
    children_.push_back(child);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::shared_ptr<Ranks>> RankLauncher::Join() {
  if (options_.count == 1 && options_.rank == 0) return nullptr;
  if (options_.port == 0) options_.on_listening = [this](int port) { return StartOthers(port); };
  return Ranks::Join(options_);
}

// They hold nothing that the journal lacks.
RankLauncher::~RankLauncher() {
  for (const pid_t child : children_) kill(child, SIGKILL);
  for (const pid_t child : children_) waitpid(child, nullptr, 0);
}

}  // namespace beacon
