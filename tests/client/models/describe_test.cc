#include "client/checkpoint/checkpoint.h"
#include "client/models/families.h"
#include "client/models/model.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

// A fixture's tensors under a config with one value changed.
absl::StatusOr<Model> DescribeWith(const std::string& fixture, const std::string& pointer,
                                   const Json& value) {
  ASSIGN_OR_RETURN(const auto original, Checkpoint::Open(test::Fixture(fixture)));
  Json config = original.config();
  config[Json::json_pointer(pointer)] = value;
  ASSIGN_OR_RETURN(const auto changed, Checkpoint::FromFiles(config, original.files()));
  return DescribeModel(changed);
}

TEST(DescribeTest, GroupsADecodersLayersByTheirInput) {
  ASSERT_OK_AND_ASSIGN(const Model model, DescribeWith("decoders/llama", "/unknown_key", 1));
  ASSERT_EQ(model.blocks.size(), 4);
  std::vector<size_t> sizes;
  for (const Step& step : model.blocks[1].steps) sizes.push_back(step.layers.size());
  EXPECT_THAT(sizes, testing::ElementsAre(3, 1, 2, 1));
  EXPECT_EQ(model.blocks.back().steps[0].layers[0].tied_to, "model.embed_tokens.weight");
}

TEST(DescribeTest, AStoredHeadWinsOverTying) {
  ASSERT_OK_AND_ASSIGN(const Model model,
                       DescribeWith("decoders/qwen2", "/tie_word_embeddings", true));
  EXPECT_EQ(model.blocks.back().steps[0].layers[0].WeightName(), "lm_head.weight");
}

TEST(DescribeTest, RefusesByNameWhatItCannotRun) {
  const std::tuple<const char*, const char*, Json, const char*> cases[] = {
      {"decoders/llama", "/model_type", "gpt_oss", "\"gpt_oss\", but Beacon runs only"},
      {"decoders/llama", "/architectures/0", "LlamaForTokenClassification", "ForCausalLM"},
      {"decoders/llama", "/rope_parameters/rope_type", "axial", "rope_type is \"axial\""},
      {"decoders/llama3_v4", "/rope_scaling/factor", nullptr, "rope_scaling.factor is missing"},
      {"decoders/llama", "/partial_rotary_factor", 0.5, "partial_rotary_factor is 0.5"},
      {"decoders/llama", "/hidden_act", "mish", "hidden_act is \"mish\""},
      {"decoders/llama", "/num_key_value_heads", 3, "must divide"},
      {"decoders/llama", "/num_hidden_layers", 1 << 30, "from 1 to 1024"},
      {"decoders/llama", "/quantization_config/quant_method", "awq", "already quantized"},
      {"decoders/qwen2", "/layer_types/1", "linear_attention", "not \"linear_attention\""},
      {"decoders/gemma3", "/attn_logit_softcapping", 50, "attn_logit_softcapping is 50"},
      {"decoders/gemma3", "/use_bidirectional_attention", true, "use_bidirectional_attention"},
      {"decoders/qwen2", "/architectures/0", "Qwen2ForSequenceClassification", "Python client"},
      {"decoders/gemma4", "/hidden_size_per_layer_input", 256, "per_layer_input is 256"},
      {"decoders/gemma4", "/num_kv_shared_layers", 1, "num_kv_shared_layers is 1"},
      {"decoders/gemma3_wrapper", "/text_config/model_type", "gpt2", "text_config.model_type"},
      {"decoders/deepseek_v3", "/scoring_func", "softmax", "scoring_func is \"softmax\""},
      {"decoders/deepseek_v3", "/n_group", 3, "must divide the experts"},
      {"decoders/mixtral", "/num_experts_per_tok", 5, "from 1 to 4"},
      {"decoders/mixtral", "/num_local_experts", 1 << 20, "from 1 to 65536"},
      {"decoders/phi3", "/rope_parameters/long_factor", Json::array({1}), "a list of 8 numbers"},
      {"vits/vit", "/architecture", "resnet50", "architecture is \"resnet50\""},
      {"vits/vit", "/model_args/qk_norm", true, "model_args.qk_norm is true"},
      {"vits/vit", "/model_args/act_layer", "relu", "model_args.act_layer"},
      {"vits/vit", "/model_args/global_pool", "map", "global_pool is \"map\""},
      {"vits/vit", "/model_args/num_classes", 0, "needs a classifier"},
      {"vits/transformers_vit", "/num_channels", 1, "num_channels is 1"},
      {"vits/transformers_vit", "/patch_size", 64, "must fit in the image"},
  };
  for (const auto& [fixture, pointer, value, message] : cases) {
    EXPECT_THAT(DescribeWith(fixture, pointer, value), FailsWith(kInvalid, message)) << pointer;
  }
}

TEST(DescribeTest, ReportsAllBadTensorsTogether) {
  const auto narrower = DescribeWith("decoders/llama", "/intermediate_size", 32);
  EXPECT_THAT(narrower, FailsWith(kInvalid, "0.mlp.up_proj.weight is [96, 64], not [32, 64]"));
  EXPECT_THAT(narrower, FailsWith(kInvalid, "1.mlp.down_proj.weight is [64, 96], not [64, 32]"));
  EXPECT_THAT(DescribeWith("decoders/llama", "/tie_word_embeddings", false),
              FailsWith(kInvalid, "lm_head.weight is missing"));
  EXPECT_THAT(DescribeWith("decoders/llama", "/num_hidden_layers", 3),
              FailsWith(kInvalid, "is missing; and 1 more"));
}

TEST(DescribeTest, AnyValueUnderAnyKeyGivesAModelOrANamedError) {
  const Json values[] = {nullptr, 0, -1, 0.5, 1e300, UINT64_MAX, true, "x", Json::array({1})};
  for (const char* fixture : {"decoders/qwen2_yarn_v4", "decoders/gemma3", "decoders/gemma4_moe_v4",
                              "decoders/phi4_v4", "decoders/deepseek_v3_plain_queries_v4",
                              "decoders/qwen3_next", "vits/deit3", "vits/transformers_vit"}) {
    ASSERT_OK_AND_ASSIGN(const Json config, ReadJson(test::Fixture(fixture) / "config.json"));
    const Json leaves = config.flatten();
    for (const auto& [pointer, unused] : leaves.items()) {
      for (const Json& value : values) {
        EXPECT_THAT(DescribeWith(fixture, pointer, value).status().code(),
                    testing::AnyOf(absl::StatusCode::kOk, kInvalid))
            << fixture << pointer << " = " << value;
      }
    }
  }
}

TEST(DescribeTest, EveryTimmArchitectureHasTimmsShapesOrIsRefused) {
  ASSERT_OK_AND_ASSIGN(const Json all, ReadJson(test::Fixture("vits/architectures.json")));
  ASSERT_OK_AND_ASSIGN(const auto no_tensors, Checkpoint::FromFiles({}, {}));
  int supported = 0;
  for (const auto& [name, expected] : all.items()) {
    const Json json = {{"architecture", name}, {"num_classes", 10}};
    const Config config(json);
    const Model model = DescribeTimmVit(config, no_tensors);
    ASSERT_EQ(config.status().ok(), !expected.is_null()) << name;
    if (expected.is_null()) continue;
    ++supported;
    decltype(Block::tensors) shapes;
    for (const Block& block : model.blocks)
      shapes.insert(block.tensors.begin(), block.tensors.end());
    EXPECT_TRUE(shapes == expected["shapes"].get<decltype(shapes)>()) << name;
    EXPECT_EQ(model.heads, expected["heads"].get<int64_t>()) << name;
  }
  EXPECT_GT(supported, 50);
}

}  // namespace
}  // namespace beacon
