#ifndef BEACON_CLIENT_DATA_TOKENIZER_BPE_H_
#define BEACON_CLIENT_DATA_TOKENIZER_BPE_H_

#include <absl/container/flat_hash_map.h>
#include <absl/container/flat_hash_set.h>
#include <absl/container/inlined_vector.h>
#include <absl/status/statusor.h>

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "client/data/tokenizer/spec.h"

namespace beacon::tokenizer {

// Byte-pair encoding: a word starts as its characters, and the adjacent pair of the lowest rank is
// merged until none is left.
class Bpe {
 public:
  // The ids of words met before. One thread uses one cache.
  using Cache = absl::flat_hash_map<std::string, absl::InlinedVector<int32_t, 4>>;

  // `model` gives vocab and merges; `options` gives the model's other fields.
  static absl::StatusOr<Bpe> Parse(const Json& model, const Json& options);

  int32_t size() const { return static_cast<int32_t>(vocabulary_.size()); }
  std::optional<int32_t> Find(std::string_view token) const;

  // Appends the ids of `word`, which is valid UTF-8.
  void Encode(std::string_view word, Cache& cache, std::vector<int32_t>& ids) const;

 private:
  using Pair = std::pair<int32_t, int32_t>;
  struct Merge {
    int32_t rank;
    int32_t id;
  };

  absl::Status AddMerge(const Json& merge, int32_t rank);
  void EncodePart(std::string_view part, Cache& cache, std::vector<int32_t>& ids) const;
  std::vector<int32_t> Spell(std::string_view part) const;
  void ApplyMerges(std::vector<int32_t>& symbols) const;

  absl::flat_hash_map<std::string, int32_t> vocabulary_;
  absl::flat_hash_map<Pair, Merge> merges_;
  absl::flat_hash_set<Pair> seams_;  // The code points on either side of each merge's join.
  std::array<std::optional<int32_t>, 256> byte_ids_;  // All empty without byte fallback.
  std::optional<int32_t> unknown_;
  bool fuse_unknown_ = false;
  bool ignore_merges_ = false;
};

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_BPE_H_
