#include <ATen/ops/empty.h>
#include <xxhash.h>

#include <algorithm>
#include <utility>

#include "client/data/corpus.h"
#include "client/data/files.h"
#include "client/data/samples.h"
#include "client/data/selection.h"
#include "common/status.h"

namespace beacon {
namespace {

// One token to read, and one to predict.
constexpr int64_t kShortestWindow = 2;

class TextSamples : public Samples {
 public:
  TextSamples(Summary summary, std::vector<int32_t> windows)
      : Samples(std::move(summary)), windows_(std::move(windows)) {}

 private:
  absl::StatusOr<at::Tensor> Read(std::span<const int64_t> indices) const override {
    at::Tensor batch = at::empty({std::ssize(indices), tokens()}, at::kLong);
    int64_t* row = batch.data_ptr<int64_t>();
    for (const int64_t index : indices) {
      row = std::copy_n(windows_.begin() + index * tokens(), tokens(), row);
    }
    return batch;
  }

  std::vector<int32_t> windows_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Samples>> LoadTextSamples(const std::filesystem::path& path,
                                                         const std::filesystem::path& model_dir,
                                                         const TextOptions& options) {
  if (options.count < 0) return Invalid("the number of samples is negative: ", options.count);
  if (options.sequence_length < kShortestWindow) {
    return Invalid("the sequence length must be at least ", kShortestWindow, ", not ",
                   options.sequence_length);
  }
  ASSIGN_OR_RETURN(data::Corpus corpus, data::ReadCorpus(path, model_dir, options.vocabulary_size));
  const int64_t total = std::ssize(corpus.ids);
  if (total < kShortestWindow) {
    return Invalid(data::Shown(path), total == 0 ? ": holds no text" : ": holds only one token",
                   "; give text like that which the model will read");
  }
  Samples::Summary summary = {.tokens = std::min(total, options.sequence_length),
                              .warnings = std::move(corpus.warnings)};
  const bool is_short = total < options.sequence_length;
  if (is_short) {
    summary.warnings.push_back(
        absl::StrCat("the text has only ", total, " tokens, less than a window of ",
                     options.sequence_length, "; it is used as one shorter window"));
  }
  const std::vector<int64_t> chosen =
      data::SelectEvenly(total / summary.tokens, is_short ? 0 : options.count,
                         absl::StrCat("windows of ", summary.tokens, " tokens"), summary);
  std::vector<int32_t> windows;
  windows.reserve(summary.size * summary.tokens);
  for (const int64_t index : chosen) {
    const auto first = corpus.ids.begin() + index * summary.tokens;
    windows.insert(windows.end(), first, first + summary.tokens);
    if (options.revision > 1 && std::ssize(corpus.opening) < summary.tokens) {
      std::ranges::copy(corpus.opening, windows.end() - summary.tokens);
    }
  }
  summary.fingerprint =
      XXH3_64bits_withSeed(windows.data(), windows.size() * sizeof(int32_t), summary.tokens);
  return std::make_unique<TextSamples>(std::move(summary), std::move(windows));
}

}  // namespace beacon
