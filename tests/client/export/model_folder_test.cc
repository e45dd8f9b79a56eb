#include "client/export/model_folder.h"

#include <ATen/ops/full.h>
#include <gtest/gtest.h>
#include <sys/stat.h>

#include "client/checkpoint/checkpoint.h"
#include "client/export/files.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

namespace fs = std::filesystem;

at::Tensor TensorNamed(const std::string& name) { return at::full({100}, name[0], at::kFloat); }

class ModelFolderTest : public ::testing::Test {
 protected:
  ScratchDir source_;
  ScratchDir output_;
  FolderContents contents_{.config = {{"model_type", "llama"}},
                           .tensor_names = {"a", "b", "c", "d", "e"},
                           .read_tensor = TensorNamed,
                           .source = source_.path()};
};

TEST_F(ModelFolderTest, SplitsIntoShardsThatOpenAsOneCheckpoint) {
  contents_.shard_bytes = 800;
  ASSERT_OK(WriteModelFolder(contents_, output_.path()));
  ASSERT_OK_AND_ASSIGN(const Checkpoint checkpoint, Checkpoint::Open(output_.path()));
  ASSERT_EQ(checkpoint.files().size(), 3);
  EXPECT_EQ(checkpoint.files().back().filename(), "model-00003-of-00003.safetensors");
  for (const std::string& name : contents_.tensor_names) {
    EXPECT_TRUE(checkpoint.Read(name)->equal(TensorNamed(name))) << name;
  }
}

TEST_F(ModelFolderTest, CopiesCompanionsExactlyWithTheUmasksModeAndNoOldWeights) {
  const std::string bytes("\xEF\xBB\xBF{}\r\n\0", 8);
  const auto copied = {"tokenizer.json", "LICENSE", "additional_chat_templates/tools.jinja"};
  const auto left = {"pytorch_model.bin", "pytorch_model.bin.index.json", ".gitattributes"};
  for (const auto& names : {copied, left}) {
    for (const char* name : names) Write(source_ / name, bytes);
  }
  Write(source_ / "empty.txt", "");
  fs::permissions(source_ / "LICENSE", fs::perms::owner_read);

  const mode_t before = umask(027);
  EXPECT_OK(WriteModelFolder(contents_, output_.path()));
  umask(before);
  for (const char* name : copied) EXPECT_EQ(Read(output_ / name), bytes);
  for (const char* name : left) EXPECT_FALSE(fs::exists(output_ / name)) << name;
  EXPECT_EQ(Read(output_ / "empty.txt"), "");
  for (const char* name : {"LICENSE", "config.json", "model.safetensors"}) {
    EXPECT_EQ(fs::status(output_ / name).permissions(), static_cast<fs::perms>(0640)) << name;
  }
}

TEST_F(ModelFolderTest, AFolderThatIsCutShortHasNoConfig) {
  contents_.read_tensor = [](const std::string&) { return absl::DataLossError("bad sector"); };
  EXPECT_THAT(WriteModelFolder(contents_, output_.path()),
              FailsWith(absl::StatusCode::kDataLoss, "bad sector"));
  EXPECT_FALSE(fs::exists(output_ / "config.json"));
}

TEST_F(ModelFolderTest, AFullDiskIsNamedAndKeepsTheOlderFile) {
  Write(output_ / "file", "old");
  fs::create_symlink("/dev/full", output_ / "file.tmp");
  EXPECT_THAT(WriteFile(output_ / "file", "new"),
              FailsWith(absl::StatusCode::kResourceExhausted, "No space left"));
  EXPECT_EQ(Read(output_ / "file"), "old");
}

}  // namespace
}  // namespace beacon::test
