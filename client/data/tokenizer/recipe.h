#ifndef BEACON_CLIENT_DATA_TOKENIZER_RECIPE_H_
#define BEACON_CLIENT_DATA_TOKENIZER_RECIPE_H_

#include <absl/status/statusor.h>

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "client/data/tokenizer/added_tokens.h"
#include "client/data/tokenizer/spec.h"

namespace beacon::tokenizer {

// The JSON files of a model's folder that decide its token ids; null where one is absent.
struct Files {
  Json tokenizer;
  Json tokenizer_config;
  Json special_tokens_map;
  Json config;
};

// What transformers 5's AutoTokenizer makes of those files. Where it picks a model's own tokenizer
// class, it keeps only the vocabulary, merges and post-processor of tokenizer.json, and the class
// supplies the rest.
struct Recipe {
  // The class's normalizer, pre_tokenizer and model options, laid out as in tokenizer.json.
  std::optional<Json> rebuilt;
  std::vector<AddedToken> added_tokens;  // Without ids, which follow from this order.
  std::vector<std::string> warnings;
  std::map<std::string, std::string> named_tokens;  // "bos_token" and its like, to their texts.
};

absl::StatusOr<Recipe> ResolveRecipe(const Files& files);

}  // namespace beacon::tokenizer

#endif  // BEACON_CLIENT_DATA_TOKENIZER_RECIPE_H_
