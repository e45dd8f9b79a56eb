#include "client/data/selection.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/linspace.h>
#include <absl/strings/str_cat.h>
#include <xxhash.h>

#include <algorithm>
#include <numeric>
#include <utility>

#include "common/status.h"

namespace beacon::data {
namespace {

class JoinedSamples : public Samples {
 public:
  JoinedSamples(Summary summary, std::vector<std::unique_ptr<Samples>> parts)
      : Samples(std::move(summary)), parts_(std::move(parts)) {}

 private:
  absl::StatusOr<at::Tensor> Read(std::span<const int64_t> indices) const override {
    if (indices.empty()) return parts_.front()->Batch({});
    std::vector<at::Tensor> batches;
    for (size_t at = 0; at < indices.size();) {
      int64_t first = 0;
      auto part = parts_.begin();
      for (; indices[at] >= first + (*part)->size(); ++part) first += (*part)->size();
      std::vector<int64_t> run;  // Of indices in that part, which reads them in parallel.
      while (at < indices.size() && indices[at] >= first && indices[at] < first + (*part)->size()) {
        run.push_back(indices[at++] - first);
      }
      ASSIGN_OR_RETURN(batches.emplace_back(), (*part)->Batch(run));
    }
    return at::cat(batches);
  }

  std::vector<std::unique_ptr<Samples>> parts_;
};

}  // namespace

std::vector<int64_t> ShareEvenly(const std::vector<int64_t>& available, int64_t count,
                                 const std::string& units, Samples::Summary& summary) {
  summary.available = std::reduce(available.begin(), available.end());
  summary.size = count == 0 ? summary.available : std::min(count, summary.available);
  if (count > summary.available) {
    summary.warnings.push_back(absl::StrCat(count, " ", units,
                                            " were asked for, but the data has only ",
                                            summary.available, "; all are used"));
  }
  std::vector<size_t> smallest_first(available.size());
  std::iota(smallest_first.begin(), smallest_first.end(), 0);
  std::ranges::sort(smallest_first, {}, [&](size_t i) { return std::pair(available[i], i); });
  std::vector<int64_t> shares(available.size());
  int64_t left = summary.size;
  int64_t sources = std::ssize(available);
  for (const size_t i : smallest_first) {
    shares[i] = std::min(available[i], left / sources--);
    left -= shares[i];
  }
  return shares;
}

std::vector<int64_t> EvenlySpaced(int64_t available, int64_t count) {
  std::vector<int64_t> indices(std::min(count, available));
  std::iota(indices.begin(), indices.end(), 0);
  if (count >= available) return indices;
  // In float32, so that torch.linspace(0, available - 1, count).long() picks the same samples.
  const at::Tensor places = at::linspace(0, available - 1, count, at::kFloat);
  for (int64_t& index : indices) {
    index = std::min(static_cast<int64_t>(places.const_data_ptr<float>()[index]), available - 1);
  }
  return indices;
}

std::vector<int64_t> EvenlySpacedApart(const std::vector<bool>& taken, int64_t count) {
  std::vector<int64_t> free;
  for (size_t i = 0; i < taken.size(); ++i) {
    if (!taken[i]) free.push_back(i);
  }
  // The middle of each stretch, as the ends lie next to the first and last that were taken.
  std::vector<int64_t> indices(std::min(count, std::ssize(free)));
  for (size_t i = 0; i < indices.size(); ++i) {
    indices[i] = free[(2 * i + 1) * free.size() / (2 * indices.size())];
  }
  return indices;
}

std::unique_ptr<Samples> Join(std::vector<std::unique_ptr<Samples>> parts) {
  if (parts.size() == 1) return std::move(parts.front());
  Samples::Summary summary = {.tokens = parts.front()->tokens()};
  for (const std::unique_ptr<Samples>& part : parts) {
    summary.size += part->size();
    summary.available += part->available();
    std::ranges::copy(part->warnings(), std::back_inserter(summary.warnings));
    std::ranges::copy(part->sources(), std::back_inserter(summary.sources));
    const uint64_t print = part->fingerprint();
    summary.fingerprint = XXH3_64bits_withSeed(&print, sizeof(print), summary.fingerprint);
  }
  return std::make_unique<JoinedSamples>(std::move(summary), std::move(parts));
}

}  // namespace beacon::data
