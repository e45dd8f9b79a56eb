#ifndef BEACON_CLIENT_EXPORT_GGUF_GENERATION_H_
#define BEACON_CLIENT_EXPORT_GGUF_GENERATION_H_

#include <absl/status/status.h>

#include <array>
#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "client/data/tokenizer/recipe.h"
#include "client/export/gguf/container.h"
#include "client/export/gguf/tokens.h"

// The keys that say how to talk to a model: chat templates, sampling defaults and where to stop.
namespace beacon::gguf {

// llama.cpp stops at the token in each of tokenizer.ggml.ROLE_token_id. The last three are meant
// for filling in code, so they are a last resort.
inline constexpr std::array kStopRoles = {"eos", "eot", "eom", "fim_pad", "fim_rep", "fim_sep"};

struct SamplingKey {
  const char* in_gguf;  // After "general.sampling.".
  const char* in_generation_config;
};
inline constexpr std::array<SamplingKey, 5> kSamplingKeys = {
    {{"top_k", "top_k"},
     {"top_p", "top_p"},
     {"min_p", "min_p"},
     {"temp", "temperature"},
     {"penalty_repeat", "repetition_penalty"}}};

// `own_stops` are the tokens with which the tokenizer ends a text, and come first.
absl::Status AddGeneration(const std::filesystem::path& model_dir, const tokenizer::Files& files,
                           const Tokens& tokens, const std::vector<uint32_t>& own_stops, Keys& keys,
                           std::vector<std::string>& warnings);

// A key of config.json, which a model with a vision tower may keep in its text_config.
const nlohmann::json& Configured(const tokenizer::Files& files, const std::string& key);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_GENERATION_H_
