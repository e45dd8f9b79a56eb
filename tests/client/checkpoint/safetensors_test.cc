#include "client/checkpoint/safetensors.h"

#include <ATen/Parallel.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/ones.h>
#include <absl/cleanup/cleanup.h>
#include <sys/stat.h>

#include <random>

#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

TensorMap Assorted() {
  return {{"bytes", at::arange(3, at::kByte)},
          {"transposed", at::arange(6, at::kFloat).view({2, 3}).t()},
          {"half", at::arange(5, at::kBFloat16).slice(0, 2)},
          {"scalar", at::ones({}, at::kLong)},
          {"empty", at::ones({0, 4}, at::kHalf)}};
}

TEST(SafetensorsTest, ReadsBackWhatItWroteAligned) {
  const test::ScratchDir dir;
  ASSERT_OK(WriteSafetensors(dir / "a", Assorted(), {{"note", "\"é\""}}));
  ASSERT_OK_AND_ASSIGN(const auto file, SafetensorsFile::Open(dir / "a"));
  EXPECT_EQ(file.metadata(), (Metadata{{"note", "\"é\""}}));
  ASSERT_OK_AND_ASSIGN(const TensorMap read, file.ReadAll());
  EXPECT_EQ(read.size(), Assorted().size());
  for (const auto& [name, tensor] : Assorted()) {
    EXPECT_EQ(read.at(name).scalar_type(), tensor.scalar_type()) << name;
    EXPECT_TRUE(read.at(name).equal(tensor)) << name;
    EXPECT_EQ(file.tensors().at(name).offset % tensor.element_size(), 0) << name;
  }
  EXPECT_THAT(file.Read("other"), FailsWith(absl::StatusCode::kNotFound, "no tensor other"));

  ASSERT_OK(WriteSafetensors(dir / "b", read, file.metadata()));
  EXPECT_EQ(test::Read(dir / "b"), test::Read(dir / "a"));
  EXPECT_EQ(test::Read(dir / "a")[0] % 8, 0);
}

TEST(SafetensorsTest, ReadsALargeTensorOnSeveralThreads) {
  const test::ScratchDir dir;
  const absl::Cleanup restore = [before = at::get_num_threads()] { at::set_num_threads(before); };
  at::set_num_threads(3);
  // Its bytes do not divide by three.
  const at::Tensor large = at::arange(7'000'001, at::kInt);
  ASSERT_OK(WriteSafetensors(dir / "a", {{"large", large}}));
  ASSERT_OK_AND_ASSIGN(const auto file, SafetensorsFile::Open(dir / "a"));
  ASSERT_OK_AND_ASSIGN(const at::Tensor read, file.Read("large"));
  EXPECT_TRUE(read.equal(large));

  std::filesystem::resize_file(dir / "a", std::filesystem::file_size(dir / "a") - 1);
  EXPECT_THAT(file.Read("large"), FailsWith(absl::StatusCode::kDataLoss, "cut short"));
}

TEST(SafetensorsTest, FollowsTheUmaskAndReportsAFullDisk) {
  const test::ScratchDir dir;
  const absl::Cleanup restore = [before = umask(027)] { umask(before); };
  ASSERT_OK(WriteSafetensors(dir / "a", Assorted()));
  EXPECT_EQ(static_cast<int>(std::filesystem::status(dir / "a").permissions()), 0640);

  std::filesystem::create_symlink("/dev/full", dir / "full");
  EXPECT_THAT(WriteSafetensors(dir / "full", Assorted()),
              FailsWith(absl::StatusCode::kResourceExhausted, "No space left"));
}

TEST(SafetensorsTest, NamesAFileCutAtAnyLength) {
  const test::ScratchDir dir;
  ASSERT_OK(WriteSafetensors(dir / "a", Assorted()));
  ASSERT_OK_AND_ASSIGN(const auto opened, SafetensorsFile::Open(dir / "a"));
  for (auto size = std::filesystem::file_size(dir / "a"); size-- > 0;) {
    std::filesystem::resize_file(dir / "a", size);
    EXPECT_THAT(SafetensorsFile::Open(dir / "a"), FailsWith(kInvalid, "/a: cut short")) << size;
  }
  EXPECT_THAT(opened.Read("bytes"), FailsWith(absl::StatusCode::kDataLoss, "cut short"));
}

TEST(SafetensorsTest, RefusesOtherKindsOfFile) {
  const test::ScratchDir dir;
  test::Write(dir / "page", "<!doctype html><title>404</title>");
  EXPECT_THAT(SafetensorsFile::Open(dir / "page"), FailsWith(kInvalid, "not a safetensors file"));
  ASSERT_EQ(mkfifo((dir / "pipe").c_str(), 0600), 0);
  EXPECT_THAT(SafetensorsFile::Open(dir / "pipe"), FailsWith(kInvalid, "not a regular file"));
}

TEST(SafetensorsTest, RefusesHeadersThatDoNotDescribeTheBytes) {
  const std::pair<const char*, const char*> cases[] = {
      {R"("dtype":"F4","shape":[2],"data_offsets":[0,8]})", "unknown dtype \"F4\""},
      {R"("dtype":"F32","shape":[-2],"data_offsets":[0,8]})", "bad shape"},
      {R"("dtype":"F32","shape":[2.0],"data_offsets":[0,8]})", "bad shape"},
      {R"("dtype":"F32","shape":[2],"data_offsets":[8,0]})", "bad data_offsets"},
      {R"("dtype":"F32","shape":[3],"data_offsets":[0,8]})", "takes 12 bytes"},
      {R"("dtype":"F32","shape":[1],"data_offsets":[4,8]})", "gap"},
      {R"("dtype":"F32","shape":[1],"data_offsets":[0,4]})", "stray bytes"},
      {R"("dtype":"U8","shape":[0,4294967296,4294967296],"data_offsets":[0,0]})", "overflows"},
      {R"("dtype":"U8","shape":[8],"data_offsets":[0,8]},
          "b":{"dtype":"U8","shape":[4],"data_offsets":[4,8]})",
       "overlap"},
      {R"("dtype":"U8","shape":[8],"data_offsets":[0,8]},"__metadata__":{"k":1})", "metadata"},
  };
  for (const auto& [entry, message] : cases) {
    EXPECT_THAT(ParseSafetensorsHeader(absl::StrCat(R"({"a":{)", entry, "}"), 8),
                FailsWith(kInvalid, message));
  }
}

TEST(SafetensorsTest, AnyDamagedFileThatOpensCanBeRead) {
  const test::ScratchDir dir;
  ASSERT_OK(WriteSafetensors(dir / "a", Assorted()));
  const std::string original = test::Read(dir / "a");
  std::mt19937 random(1);
  int refused = 0;
  for (int trial = 0; trial < 500; ++trial) {
    std::string bytes = original;
    bytes[random() % bytes.size()] = "0189-,[]{}\"\xff"[random() % 12];
    test::Write(dir / "a", bytes);
    const auto file = SafetensorsFile::Open(dir / "a");
    refused += file.ok() ? 0 : 1;
    EXPECT_TRUE(!file.ok() || file->ReadAll().ok()) << bytes;
  }
  EXPECT_GT(refused, 250);
}

}  // namespace
}  // namespace beacon
