#include "client/checkpoint/checkpoint.h"

#include <ATen/ops/ones.h>

#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;
using test::FailsWith;
constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;
constexpr auto kNotFound = absl::StatusCode::kNotFound;
constexpr char kFirst[] = "model-00001-of-00002.safetensors";
constexpr char kSecond[] = "model-00002-of-00002.safetensors";
constexpr char kIndex[] = "model.safetensors.index.json";

class ShardedTest : public testing::Test {
 protected:
  void SetUp() override {
    test::Write(dir_ / "config.json", R"({"z": 1, "a": 2})");
    WriteIndex(kSecond);
    ASSERT_OK(WriteSafetensors(dir_ / kFirst, {{"a", at::ones({2})}}));
    ASSERT_OK(WriteSafetensors(dir_ / kSecond, {{"b", at::ones({3, 1}, at::kHalf)}}));
  }

  void WriteIndex(const std::string& second) {
    test::Write(dir_ / kIndex, Json{{"weight_map", {{"a", kFirst}, {"b", second}}}}.dump());
  }

  absl::Status Open() const { return Checkpoint::Open(dir_.path()).status(); }

  test::ScratchDir dir_;
};

TEST_F(ShardedTest, OpensAHubSnapshotOfLinks) {
  const fs::path snapshot = dir_ / "hub/snapshots/main";
  fs::create_directories(snapshot);
  for (const char* name : {"config.json", kIndex, kFirst, kSecond}) {
    fs::create_symlink(fs::path("../../..") / name, snapshot / name);
  }
  ASSERT_OK_AND_ASSIGN(const auto checkpoint, Checkpoint::Open(snapshot));
  EXPECT_EQ(checkpoint.config().dump(), R"({"z":1,"a":2})");
  EXPECT_THAT(checkpoint.files(), testing::ElementsAre(snapshot / kFirst, snapshot / kSecond));
  EXPECT_FALSE(checkpoint.IsQuantized());
  ASSERT_OK_AND_ASSIGN(const at::Tensor b, checkpoint.Read("b"));
  EXPECT_TRUE(b.equal(at::ones({3, 1}, at::kHalf)));
  EXPECT_THAT(Checkpoint::Open(dir_ / "hub"), FailsWith(kNotFound, "snapshots/"));
}

TEST_F(ShardedTest, NamesAShardThatIsCutShortOrAPointerOrMissing) {
  fs::resize_file(dir_ / kSecond, fs::file_size(dir_ / kSecond) - 1);
  EXPECT_THAT(Open(), FailsWith(kInvalid, absl::StrCat(kSecond, ": cut short")));
  test::Write(dir_ / kSecond,
              "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n");
  EXPECT_THAT(Open(), FailsWith(kInvalid, "git lfs pull"));
  fs::remove(dir_ / kSecond);
  EXPECT_THAT(Open(), FailsWith(kNotFound, absl::StrCat("1 of its 2 shards: \"", kSecond)));
}

TEST_F(ShardedTest, RefusesAnIndexThatDisagreesWithTheShards) {
  WriteIndex(kFirst);
  EXPECT_THAT(Open(), FailsWith(kInvalid, "lacks \"b\""));
  WriteIndex("../other.safetensors");
  EXPECT_THAT(Open(), FailsWith(kInvalid, "not the name of a file in the model's folder"));
  EXPECT_THAT(Checkpoint::FromFiles({}, {dir_ / kFirst, dir_ / kFirst}),
              FailsWith(kInvalid, "\"a\" is in both"));
}

TEST_F(ShardedTest, SaysWhatAFolderHoldsInstead) {
  EXPECT_THAT(Checkpoint::Open(dir_ / "org/name"), FailsWith(kNotFound, "`hf download`"));
  EXPECT_THAT(Checkpoint::Open(dir_ / kFirst), FailsWith(kInvalid, "is a file"));
  fs::remove(dir_ / kIndex);
  EXPECT_THAT(Open(), FailsWith(kNotFound, "shards but no model.safetensors.index.json"));
  fs::remove(dir_ / kFirst);
  fs::rename(dir_ / kSecond, dir_ / "pytorch_model.bin");
  EXPECT_THAT(Open(), FailsWith(kNotFound, "only as .bin"));
  fs::remove(dir_ / "config.json");
  EXPECT_THAT(Open(), FailsWith(kNotFound, "no config.json"));
  fs::rename(dir_ / "pytorch_model.bin", dir_ / "model.gguf");
  EXPECT_THAT(Open(), FailsWith(kInvalid, "holds GGUF"));
  EXPECT_THAT(Checkpoint::Open(dir_ / "model.gguf"), FailsWith(kInvalid, "holds GGUF"));
}

TEST(PackedCheckpointTest, TakesBitsFromTheGroupThatTargetsAModule) {
  ASSERT_OK_AND_ASSIGN(const auto checkpoint, Checkpoint::Open(test::Fixture("packing/packed")));
  EXPECT_TRUE(checkpoint.IsQuantized());
  EXPECT_FALSE(checkpoint.IsPacked("lm_head"));
  EXPECT_EQ(checkpoint.PackedBits("model.layers.0.mlp.down_proj").value_or(0), 5);
  EXPECT_EQ(checkpoint.PackedBits("model.layers.1.mlp.down_proj").value_or(0), 3);
}

TEST(PackedCheckpointTest, RefusesSchemesThatItWouldMisread) {
  ASSERT_OK_AND_ASSIGN(const auto good, Checkpoint::Open(test::Fixture("packing/packed")));
  const std::tuple<const char*, Json, const char*> cases[] = {
      {"/quant_method", "gptq", "quant_method \"gptq\""},
      {"/kv_cache_scheme/num_bits", 8, "kv_cache_scheme"},
      {"/config_groups/group_0/input_activations/num_bits", 8, "input_activations"},
      {"/config_groups/group_0/weights/type", "float", "type \"float\""},
      {"/config_groups/group_0/weights/num_bits", 64, "num_bits 64"},
      {"/config_groups/group_0/targets/0", "re:.*", "no group"},
  };
  for (const auto& [where, value, message] : cases) {
    Json config = good.config();
    config["quantization_config"][Json::json_pointer(where)] = value;
    ASSERT_OK_AND_ASSIGN(const auto bad, Checkpoint::FromFiles(config, good.files()));
    EXPECT_THAT(bad.ReadPacked("model.layers.0.mlp.up_proj"), FailsWith(kInvalid, message));
  }
}

}  // namespace
}  // namespace beacon
