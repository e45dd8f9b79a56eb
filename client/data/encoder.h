#ifndef BEACON_CLIENT_DATA_ENCODER_H_
#define BEACON_CLIENT_DATA_ENCODER_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "client/data/chat_template.h"
#include "client/data/tokenizer/tokenizer.h"

namespace beacon::data {

absl::StatusOr<tokenizer::Files> ReadTokenizerFiles(const std::filesystem::path& model_dir);
absl::StatusOr<tokenizer::Tokenizer> LoadTokenizer(const std::filesystem::path& model_dir);

// Turns texts and chats into the ids that a model reads: its tokenizer with its chat template.
// Python is started only for the first chat. One thread at a time.
class Encoder {
 public:
  static absl::StatusOr<Encoder> Load(const std::filesystem::path& model_dir,
                                      const ChatOptions& options = {});

  tokenizer::Tokenizer& tokenizer() { return tokenizer_; }
  // What every prompt begins with: the tokens that the tokenizer puts first, or else the BOS that
  // the chat template prints, or nothing.
  const std::vector<int32_t>& opening() const { return opening_; }
  bool has_template() const { return !templates_.empty(); }
  // Whether a chat has been laid out by a template that prints the date.
  bool used_date() const;

  // Appends the tokenizer's ids. Text that begins with the opening has been laid out already, so it
  // gets no special tokens around it, and begins with the opening just once.
  absl::Status AddText(std::string_view text, std::vector<int32_t>& ids);

  // Appends the ids of apply_chat_template. `chat` and the errors are as in ChatRenderer::Render.
  // Without a template, the turns are paragraphs of a text.
  absl::Status AddChat(const std::string& chat, std::vector<int32_t>& ids);

 private:
  tokenizer::Tokenizer tokenizer_;
  std::vector<int32_t> opening_;
  std::map<std::string, std::string> templates_;
  ChatOptions options_;
  std::optional<ChatRenderer> renderer_;
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_ENCODER_H_
