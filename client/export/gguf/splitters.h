#ifndef BEACON_CLIENT_EXPORT_GGUF_SPLITTERS_H_
#define BEACON_CLIENT_EXPORT_GGUF_SPLITTERS_H_

#include <absl/status/statusor.h>

#include <nlohmann/json.hpp>
#include <optional>
#include <string>

// A GGUF file does not describe how text is split before merging. It gives a name, in
// tokenizer.ggml.pre, for one of the ways that llama.cpp has built in.
namespace beacon::gguf {

struct Splitter {
  nlohmann::json pre_tokenizer;  // As in tokenizer.json.
  bool ignore_merges = false;    // A word that is in the vocabulary is not merged from its bytes.
};

// Empty for SentencePiece, which does not split. Refuses a way that llama.cpp does not have.
absl::StatusOr<std::string> NameOf(const Splitter& splitter);

std::optional<Splitter> SplitterNamed(const std::string& name);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_SPLITTERS_H_
