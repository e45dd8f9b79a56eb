#ifndef BEACON_TESTS_CLIENT_MODELS_FAMILIES_H_
#define BEACON_TESTS_CLIENT_MODELS_FAMILIES_H_

#include <gtest/gtest.h>

#include <filesystem>
#include <string>

namespace beacon::test {

// The fixtures of tests/reference/decoders.py.
inline constexpr const char* kDecoders[] = {
    "decoders/llama",
    "decoders/llama_biases",
    "decoders/llama2_linear_v4",
    "decoders/llama2_dynamic_v4",
    "decoders/llama3",
    "decoders/llama3_v4",
    "decoders/llama_no_prefix",
    "decoders/llama_only_head",
    "decoders/llama_lora",
    "decoders/mistral",
    "decoders/mistral_v4",
    "decoders/ministral3",
    "decoders/mistral3_wrapper",
    "decoders/mixtral",
    "decoders/mixtral_stacked",
    "decoders/qwen2",
    "decoders/qwen2_yarn_v4",
    "decoders/qwen3",
    "decoders/qwen3_v4",
    "decoders/qwen3_vl_wrapper",
    "decoders/qwen3_moe",
    "decoders/qwen3_moe_v4",
    "decoders/qwen3_moe_fp8",
    "decoders/qwen3_next",
    "decoders/qwen35",
    "decoders/qwen35_wrapper",
    "decoders/qwen35_moe_stacked",
    "decoders/qwen35_moe_wrapper",
    "decoders/gemma2",
    "decoders/gemma3",
    "decoders/gemma3_v4",
    "decoders/gemma3_wrapper",
    "decoders/gemma4",
    "decoders/gemma4_wrapper",
    "decoders/gemma4_moe",
    "decoders/gemma4_moe_v4",
    "decoders/granite",
    "decoders/smollm3",
    "decoders/olmo3",
    "decoders/phi3",
    "decoders/phi4_v4",
    "decoders/glm4_moe",
    "decoders/glm5",
    "decoders/deepseek_v3",
    "decoders/deepseek_v3_plain_queries_v4",
};

// The fixtures of tests/reference/vits.py.
inline constexpr const char* kClassifiers[] = {
    "vits/vit",
    "vits/vit_mean_pool",
    "vits/vit_clip",
    "vits/deit",
    "vits/deit_distilled",
    "vits/deit3",
    "vits/transformers_vit",
    "vits/transformers_vit_renamed",
};

inline std::string NameOfCase(const testing::TestParamInfo<const char*>& info) {
  return std::filesystem::path(info.param).filename().string();
}

}  // namespace beacon::test

#endif  // BEACON_TESTS_CLIENT_MODELS_FAMILIES_H_
