#include "client/data/shortlist.h"

#include <xxhash.h>

#include <algorithm>
#include <utility>

namespace beacon::data {
namespace {

// What a document costs beside its content. It decides which rows stay, so it is not a sizeof.
constexpr int64_t kEntryBytes = 64;
// Once some rows must go, there is no gain in tokenizing the whole budget.
constexpr int64_t kKeptOfBudget = 4;

int64_t BytesOf(const Document& document) {
  return kEntryBytes + document.text.size() + document.ids.size() * sizeof(int32_t);
}

}  // namespace

bool Shortlist::NextRow() {
  rank_ = XXH3_64bits(&rows_, sizeof(rows_));
  ++rows_;
  return rank_ <= highest_rank_;
}

void Shortlist::Add(Document document) {
  const auto key = [](const Entry& entry) { return std::pair(entry.rank, entry.order); };
  bytes_ += BytesOf(document);
  heap_.push_back({rank_, added_++, std::move(document)});
  std::ranges::push_heap(heap_, {}, key);
  if (highest_rank_ == kAll && bytes_ <= budget_bytes_) return;
  while (bytes_ - BytesOf(heap_.front().document) >= budget_bytes_ / kKeptOfBudget) {
    std::ranges::pop_heap(heap_, {}, key);
    bytes_ -= BytesOf(heap_.back().document);
    highest_rank_ = std::min(highest_rank_, heap_.back().rank);
    heap_.pop_back();
  }
}

std::vector<Document> Shortlist::Release() {
  std::vector<Entry> entries = std::exchange(heap_, {});
  std::ranges::sort(entries, {}, &Entry::order);
  std::vector<Document> documents;
  documents.reserve(entries.size());
  for (Entry& entry : entries) documents.push_back(std::move(entry.document));
  return documents;
}

}  // namespace beacon::data
