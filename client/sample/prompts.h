#ifndef BEACON_CLIENT_SAMPLE_PROMPTS_H_
#define BEACON_CLIENT_SAMPLE_PROMPTS_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <random>
#include <stop_token>
#include <string>
#include <vector>

namespace beacon::sample {

using Ids = std::vector<int32_t>;

// What a model is given to go on from: the openings and questions of prompts.json in its own
// tokens, and single tokens at random, which reach what no list would.
class Prompts {
 public:
  // What cannot be had, be it the chat template or the whole tokenizer, is left out with a warning.
  // `seed` decides the order.
  static absl::StatusOr<Prompts> Load(const std::filesystem::path& model_dir, int64_t vocabulary,
                                      uint64_t seed, const std::stop_token& stop);

  // Of each six numbers in turn, three get an opening, two a question and one a random token. No
  // opening or question comes twice before all have come.
  Ids Get(uint64_t number, std::mt19937_64& random) const;

  // Whether the model ends a text or a turn with it.
  bool IsStop(int32_t id) const;
  const std::vector<std::string>& warnings() const { return warnings_; }

 private:
  absl::Status Encode(const std::filesystem::path& model_dir, const std::stop_token& stop);

  int64_t vocabulary_ = 0;
  Ids bos_;
  Ids stops_;
  std::vector<Ids> openings_;
  std::vector<Ids> questions_;
  std::vector<std::string> warnings_;
};

// Up to `count` windows, end to end, from the openings and questions as one text. Empty if the
// model has no tokenizer for them.
absl::StatusOr<Ids> BuiltInWindows(const std::filesystem::path& model_dir, int64_t vocabulary,
                                   int64_t count, int64_t tokens);

}  // namespace beacon::sample

#endif  // BEACON_CLIENT_SAMPLE_PROMPTS_H_
