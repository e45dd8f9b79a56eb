#ifndef BEACON_CLIENT_DATA_TEXT_POOL_H_
#define BEACON_CLIENT_DATA_TEXT_POOL_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "client/data/corpus.h"
#include "client/data/samples.h"

namespace beacon::data {

// The windows of one or more sources. These are read once, as a pipe must be, and then give the
// samples for calibration, for tuning and for the held-out check.
class TextPool {
 public:
  // `options.count` is how many windows will be taken, the held-out check aside.
  static absl::StatusOr<TextPool> Read(const std::vector<std::filesystem::path>& paths,
                                       const std::filesystem::path& model_dir,
                                       const TextOptions& options, const ChatOptions& chat = {});

  int64_t tokens() const { return tokens_; }
  // As Encoder::used_date.
  bool used_date() const { return used_date_; }

  // An equal share from each source as far as it has enough, evenly spaced in it. 0 takes all.
  std::unique_ptr<Samples> Take(int64_t count);
  // Likewise from the windows that have not been taken, cut to `tokens`. Null if there are none.
  std::unique_ptr<Samples> TakeUnused(int64_t count, int64_t tokens);

 private:
  struct Part {
    Corpus corpus;
    std::string description;
    std::vector<bool> taken;  // For each window.
  };

  std::vector<Part> parts_;
  std::vector<std::string> warnings_;
  int64_t tokens_ = 0;
  bool is_short_ = false;  // No source fills a window of the length that was asked for.
  bool used_date_ = false;
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_TEXT_POOL_H_
