#ifndef BEACON_CLIENT_EXPORT_GGUF_VOCABULARY_H_
#define BEACON_CLIENT_EXPORT_GGUF_VOCABULARY_H_

#include <absl/status/status.h>

#include <cstdint>
#include <filesystem>

#include "client/export/gguf/container.h"

namespace beacon::gguf {

// Adds a model's tokenizer and chat template, with as many tokens as its embeddings have rows.
// llama.cpp knows a tokenizer's way of splitting text only by name, so another way is refused.
absl::Status AddVocabulary(const std::filesystem::path& model_dir, int64_t rows, Keys& keys);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_VOCABULARY_H_
