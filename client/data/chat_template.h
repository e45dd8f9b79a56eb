#ifndef BEACON_CLIENT_DATA_CHAT_TEMPLATE_H_
#define BEACON_CLIENT_DATA_CHAT_TEMPLATE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <nlohmann/json.hpp>
#include <optional>
#include <stop_token>
#include <string>
#include <utility>

#include "client/data/child_process.h"

namespace beacon::data {

// A model's templates as transformers finds them: "default" and perhaps "tool_use", or none.
absl::StatusOr<std::map<std::string, std::string>> ReadChatTemplates(
    const std::filesystem::path& model_dir, const nlohmann::json& tokenizer_config);

struct ChatOptions {
  // The time that a template may print, in Unix seconds. Default: CurrentTime().
  std::optional<int64_t> now;
  // Of processor time for any one chat. A template that is slow for every chat gets less.
  double seconds = 5;
  std::stop_token stop;
};

// SOURCE_DATE_EPOCH if that is set, and else the clock.
int64_t CurrentTime();

// Runs templates with Jinja2, in a Python process that render_chat.py describes.
class ChatRenderer {
 public:
  // FAILED_PRECONDITION if there is no Python with Jinja2, or the template is damaged.
  static absl::StatusOr<ChatRenderer> Start(const std::map<std::string, std::string>& templates,
                                            const std::map<std::string, std::string>& tokens,
                                            const ChatOptions& options);

  // `chat` is one line of JSON with the arguments of apply_chat_template. INVALID_ARGUMENT if the
  // template refuses this chat; after any other error it takes no more.
  absl::StatusOr<std::string> Render(const std::string& chat);

 private:
  explicit ChatRenderer(std::unique_ptr<ChildProcess> python) : python_(std::move(python)) {}

  std::unique_ptr<ChildProcess> python_;
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_CHAT_TEMPLATE_H_
