#ifndef BEACON_CLIENT_EXPORT_GGUF_VOCABULARY_H_
#define BEACON_CLIENT_EXPORT_GGUF_VOCABULARY_H_

#include <absl/status/status.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "client/export/gguf/container.h"

namespace beacon::gguf {

// Adds the model's name, its tokenizer with as many tokens as the embeddings have `rows`, and the
// keys of generation.h. Refuses a tokenizer that llama.cpp would run wrongly.
absl::Status AddVocabulary(const std::filesystem::path& model_dir, const std::string& name,
                           int64_t rows, Keys& keys, std::vector<std::string>& warnings);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_VOCABULARY_H_
