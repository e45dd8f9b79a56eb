#ifndef BEACON_CLIENT_DATA_CORPUS_H_
#define BEACON_CLIENT_DATA_CORPUS_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "client/data/tokenizer/tokenizer.h"

namespace beacon::data {

// The documents of a source, each tokenized by itself, end to end.
struct Corpus {
  std::vector<int32_t> ids;
  std::vector<std::string> warnings;
  std::vector<int32_t> opening;  // What the tokenizer put before each text: BOS, or nothing.
};

absl::StatusOr<tokenizer::Files> ReadTokenizerFiles(const std::filesystem::path& model_dir);
absl::StatusOr<tokenizer::Tokenizer> LoadTokenizer(const std::filesystem::path& model_dir);

// A document is a text file, or a line of JSON Lines. The tokenizer is loaded only once there is
// text for it, so `input_ids` work with any model. A `vocabulary_size` of 0 allows every id.
absl::StatusOr<Corpus> ReadCorpus(const std::filesystem::path& path,
                                  const std::filesystem::path& model_dir, int64_t vocabulary_size);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_CORPUS_H_
