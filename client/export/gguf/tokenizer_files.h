#ifndef BEACON_CLIENT_EXPORT_GGUF_TOKENIZER_FILES_H_
#define BEACON_CLIENT_EXPORT_GGUF_TOKENIZER_FILES_H_

#include <absl/status/statusor.h>

#include <map>
#include <nlohmann/json.hpp>
#include <string>

namespace beacon::gguf {

// The reverse of AddVocabulary: from a file's keys, the tokenizer, chat templates and generation
// config of a Hugging Face folder, by their paths in it. Refuses a tokenizer that we do not know.
absl::StatusOr<std::map<std::string, std::string>> TokenizerFiles(const nlohmann::json& keys);

// bos_token_id, eos_token_id and pad_token_id, as a config has them.
nlohmann::json SpecialIds(const nlohmann::json& keys);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_TOKENIZER_FILES_H_
