#include "client/export/staging.h"

#include <gtest/gtest.h>

#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

namespace fs = std::filesystem;
using absl::StatusCode;

class StagingTest : public ::testing::Test {
 protected:
  StagingTest() { Write(model_ / "model.safetensors", "weights"); }

  ScratchDir dir_;
  const fs::path model_ = dir_ / "models/source";
  const fs::path output_ = dir_ / "out";
};

TEST_F(StagingTest, TheOutputAppearsOnlyWhenPublished) {
  ASSERT_OK_AND_ASSIGN(const auto staging, Staging::Open(dir_ / "new/out/", model_));
  Write(staging->NewResult() / "file", "text");
  EXPECT_FALSE(fs::exists(dir_ / "new/out"));
  ASSERT_OK(staging->Publish(false));
  EXPECT_EQ(Read(dir_ / "new/out/file"), "text");
  EXPECT_FALSE(fs::exists(dir_ / "new/out.partial"));
}

TEST_F(StagingTest, RefusesAnOutputThatOverlapsTheModel) {
  fs::create_directory_symlink(model_, dir_ / "link");
  for (const fs::path& output :
       {model_, model_ / "inside", model_ / "../source/", dir_ / "link", dir_ / "link/inside"}) {
    EXPECT_THAT(Staging::Open(output, model_), FailsWith(StatusCode::kInvalidArgument, "inside"))
        << output;
  }
  EXPECT_THAT(Staging::Open(dir_ / "models", model_),
              FailsWith(StatusCode::kInvalidArgument, "holds the input"));
  EXPECT_EQ(std::distance(fs::directory_iterator(model_), {}), 1);
  EXPECT_OK(Staging::Open(dir_ / "models/source-3bit", model_));
}

TEST_F(StagingTest, RefusesAnOutputThatHoldsALinkedWeightOrTheData) {
  Write(dir_ / "blobs/abc.safetensors", "weights");
  fs::create_symlink(dir_ / "blobs/abc.safetensors", model_ / "linked.safetensors");
  EXPECT_THAT(Staging::Open(dir_ / "blobs", model_),
              FailsWith(StatusCode::kInvalidArgument, "linked.safetensors"));
  EXPECT_THAT(Staging::Open(output_, model_, {output_ / "text.txt"}),
              FailsWith(StatusCode::kInvalidArgument, "text.txt"));
}

TEST_F(StagingTest, ReplacesOnlyAModelAndOnlyWhenAsked) {
  Write(output_ / "thesis.tex", "years of work");
  ASSERT_OK_AND_ASSIGN(const auto staging, Staging::Open(output_, model_));
  Write(staging->NewResult() / "model.safetensors", "new");
  EXPECT_THAT(staging->Publish(true), FailsWith(StatusCode::kAlreadyExists, "not a model"));
  Write(output_ / "model.safetensors", "old");
  EXPECT_THAT(staging->Publish(false), FailsWith(StatusCode::kAlreadyExists, "--overwrite"));
  EXPECT_EQ(Read(output_ / "model.safetensors"), "old");
  ASSERT_OK(staging->Publish(true));
  EXPECT_EQ(Read(output_ / "model.safetensors"), "new");
}

TEST_F(StagingTest, OneRunHoldsItAtATimeAndTheNextInheritsItsWork) {
  ASSERT_OK_AND_ASSIGN(auto first, Staging::Open(output_, model_));
  EXPECT_FALSE(first->inherited());
  Write(first->work() / "block", "done");
  EXPECT_THAT(Staging::Open(output_, model_),
              FailsWith(StatusCode::kFailedPrecondition, "another run"));
  first.reset();
  ASSERT_OK_AND_ASSIGN(const auto second, Staging::Open(output_, model_));
  EXPECT_TRUE(second->inherited());
  EXPECT_EQ(Read(second->work() / "block"), "done");
}

TEST_F(StagingTest, LeavesAForeignPartialFolderAlone) {
  Write(dir_ / "out.partial/work/notes.txt", "mine");
  EXPECT_THAT(Staging::Open(output_, model_), FailsWith(StatusCode::kAlreadyExists, "other files"));
  EXPECT_EQ(Read(dir_ / "out.partial/work/notes.txt"), "mine");
}

}  // namespace
}  // namespace beacon::test
