#ifndef BEACON_CLIENT_DATA_CORPUS_H_
#define BEACON_CLIENT_DATA_CORPUS_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "client/data/encoder.h"
#include "client/data/samples.h"
#include "client/data/source.h"

namespace beacon::data {

// The documents of a source, each tokenized by itself, end to end.
struct Corpus {
  std::vector<int32_t> ids;
  // What a window is to begin with, unless it starts in one of the sorted ranges `as_given`.
  std::vector<int32_t> opening;
  std::vector<std::pair<int64_t, int64_t>> as_given;
  std::vector<std::string> warnings;

  // Appends window number `index` of those that follow one another from the start.
  void AppendWindow(int64_t index, int64_t tokens, std::vector<int32_t>& windows) const;
};

// `encoder` may hold an error, which counts only if there is text: ids work with any model.
absl::StatusOr<Corpus> Tokenize(const Source& source, absl::StatusOr<Encoder>& encoder,
                                const TextOptions& options, const std::stop_token& stop);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_CORPUS_H_
