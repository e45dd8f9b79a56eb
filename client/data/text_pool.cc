#include "client/data/text_pool.h"

#include <algorithm>
#include <limits>
#include <numeric>
#include <utility>

#include "client/data/files.h"
#include "client/data/selection.h"
#include "client/data/token_samples.h"
#include "common/status.h"

namespace beacon {
namespace data {
namespace {

namespace fs = std::filesystem;

// One token to read, and one to predict.
constexpr int64_t kShortestWindow = 2;

// A source up to this size is tokenized whole. Of a larger one a quarter as much is, which is still
// about twice the tokens that are asked for.
int64_t BudgetBytes(const TextOptions& options) {
  constexpr double kLeast = 64 << 20;
  constexpr double kBytesPerToken = 32;
  constexpr double kMost = 1e15;
  if (options.revision == 1) return static_cast<int64_t>(kMost);
  if (options.count == 0) return int64_t{1} << 30;
  const double wanted = kBytesPerToken * options.count * options.sequence_length;
  return static_cast<int64_t>(std::clamp(wanted, kLeast, kMost));
}

void AddOnce(const std::vector<std::string>& texts, std::vector<std::string>& list) {
  for (const std::string& text : texts) {
    if (std::ranges::count(list, text) == 0) list.push_back(text);
  }
}

}  // namespace

absl::StatusOr<TextPool> TextPool::Read(const std::vector<fs::path>& paths,
                                        const fs::path& model_dir, const TextOptions& options,
                                        const ChatOptions& chat) {
  if (options.count < 0) return Invalid("the number of samples is negative: ", options.count);
  if (options.sequence_length < kShortestWindow) {
    return Invalid("the sequence length must be at least ", kShortestWindow, ", not ",
                   options.sequence_length);
  }
  const SourceOptions reading = {
      {options.text_column, paths.size() > 1, options.revision}, BudgetBytes(options), chat.stop};
  absl::StatusOr<Encoder> encoder = Encoder::Load(model_dir, chat);
  TextPool pool;
  for (const fs::path& path : paths) {
    ASSIGN_OR_RETURN(const Source source, ReadSource(path, reading));
    ASSIGN_OR_RETURN(Corpus corpus, Tokenize(source, encoder, options, chat.stop));
    const int64_t total = std::ssize(corpus.ids);
    if (total < kShortestWindow) {
      return Invalid(Shown(path), total == 0 ? ": holds no text" : ": holds only one token",
                     "; give text like that which the model will read");
    }
    AddOnce(source.warnings, pool.warnings_);
    AddOnce(corpus.warnings, pool.warnings_);
    pool.tokens_ = std::max(pool.tokens_, std::min(total, options.sequence_length));
    pool.parts_.push_back({std::move(corpus), source.description});
  }
  pool.used_date_ = encoder.ok() && encoder->used_date();
  pool.is_short_ = pool.tokens_ < options.sequence_length;
  if (pool.is_short_) {
    pool.warnings_.push_back(
        absl::StrCat("the text has only ", pool.tokens_, " tokens, less than a window of ",
                     options.sequence_length, "; it is used as one shorter window"));
  }
  for (size_t i = 0; i < paths.size(); ++i) {
    Part& part = pool.parts_[i];
    part.taken.resize(part.corpus.ids.size() / pool.tokens_);
    if (!part.taken.empty()) continue;
    pool.warnings_.push_back(absl::StrCat(Shown(paths[i].filename()), " has only ",
                                          part.corpus.ids.size(), " tokens, less than a window, ",
                                          "and is not used; lower --sequence-length"));
  }
  return pool;
}

std::unique_ptr<Samples> TextPool::Take(int64_t count) {
  Samples::Summary summary = {.tokens = tokens_, .warnings = warnings_};
  std::vector<int64_t> available;
  available.reserve(parts_.size());
  for (const Part& part : parts_) available.push_back(std::ssize(part.taken));
  const std::vector<int64_t> shares = ShareEvenly(
      available, is_short_ ? 0 : count, absl::StrCat("windows of ", tokens_, " tokens"), summary);

  std::vector<int32_t> windows;
  windows.reserve(summary.size * tokens_);
  int64_t without_opening = 0;
  for (size_t i = 0; i < parts_.size(); ++i) {
    Part& part = parts_[i];
    for (const int64_t index : EvenlySpaced(available[i], shares[i])) {
      part.corpus.AppendWindow(index, tokens_, windows);
      part.taken[index] = true;
      const std::vector<int32_t>& opening = part.corpus.opening;
      without_opening += std::ssize(opening) < tokens_ &&
                         !std::equal(opening.begin(), opening.end(), windows.end() - tokens_);
    }
    summary.sources.push_back(absl::StrCat(part.description, "; ", shares[i], " of its ",
                                           available[i], " windows are taken"));
  }
  if (without_opening > 0) {
    summary.warnings.push_back(absl::StrCat(
        "the model's prompts begin with BOS, but ", without_opening,
        " windows do not, as their input_ids stay as given; begin each row with it, or give text"));
  }
  return MakeTokenSamples(std::move(summary), std::move(windows));
}

std::unique_ptr<Samples> TextPool::TakeUnused(int64_t count, int64_t tokens) {
  std::vector<int64_t> available;
  available.reserve(parts_.size());
  for (const Part& part : parts_) available.push_back(std::ranges::count(part.taken, false));
  Samples::Summary counts;
  const std::vector<int64_t> shares = ShareEvenly(available, count, "", counts);
  if (counts.size == 0) return nullptr;

  tokens = std::min(tokens, tokens_);
  std::vector<int32_t> windows;
  for (size_t i = 0; i < parts_.size(); ++i) {
    for (const int64_t index : EvenlySpacedApart(parts_[i].taken, shares[i])) {
      parts_[i].corpus.AppendWindow(index, tokens_, windows);
      windows.resize(windows.size() - (tokens_ - tokens));
      parts_[i].taken[index] = true;
    }
  }
  return MakeTokenSamples({.available = counts.available, .tokens = tokens}, std::move(windows));
}

}  // namespace data

absl::StatusOr<std::unique_ptr<Samples>> LoadTextSamples(const std::filesystem::path& path,
                                                         const std::filesystem::path& model_dir,
                                                         const TextOptions& options) {
  ASSIGN_OR_RETURN(data::TextPool pool, data::TextPool::Read({path}, model_dir, options));
  return pool.Take(options.count);
}

}  // namespace beacon
