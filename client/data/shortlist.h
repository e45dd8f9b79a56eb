#ifndef BEACON_CLIENT_DATA_SHORTLIST_H_
#define BEACON_CLIENT_DATA_SHORTLIST_H_

#include <cstddef>
#include <cstdint>
#include <limits>
#include <string>
#include <vector>

namespace beacon::data {

// Where a row is, for a message.
struct Place {
  size_t file = 0;             // Among the source's.
  const char* unit = nullptr;  // "line", "record" or "row"; null for the file as a whole.
  int64_t number = 0;
};

// What is tokenized by itself.
struct Document {
  enum class Kind {
    kText,
    kPiece,  // Of a plain text file. The pieces of one file are joined again.
    kChat,   // `text` is the JSON of {"messages": [...]}, perhaps with "tools".
    kIds,
  };

  Kind kind = Kind::kText;
  std::string text;
  std::vector<int32_t> ids;
  Place place;
};

// The documents of a source that will be tokenized: all of them, or a random part if they pass a
// budget. Each row gets a fixed pseudo-random rank from its number, and the lowest ranks stay. So
// one pass in bounded memory is enough, and the same rows give the same part in every format.
class Shortlist {
 public:
  explicit Shortlist(int64_t budget_bytes) : budget_bytes_(budget_bytes) {}

  // Counts a row, and says whether it is worth parsing. If so, Add takes its documents.
  bool NextRow();
  void Add(Document document);

  int64_t rows() const { return rows_; }
  // The expected share of the rows that are still here.
  double share() const { return static_cast<double>(highest_rank_) / static_cast<double>(kAll); }

  // In the order in which they came.
  std::vector<Document> Release();

 private:
  static constexpr uint64_t kAll = std::numeric_limits<uint64_t>::max();

  struct Entry {
    uint64_t rank;
    int64_t order;
    Document document;
  };

  int64_t budget_bytes_;
  int64_t bytes_ = 0;
  int64_t rows_ = 0;
  int64_t added_ = 0;
  uint64_t rank_ = 0;  // Of the current row.
  uint64_t highest_rank_ = kAll;
  std::vector<Entry> heap_;  // With the highest rank on top.
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_SHORTLIST_H_
