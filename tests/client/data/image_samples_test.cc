#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <set>
#include <string>

#include "client/data/samples.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

auto Says(const char* text) { return FailsWith(absl::StatusCode::kInvalidArgument, text); }

std::string Picture(const std::string& name) {
  return test::Read(test::Fixture("image_pixels/images/" + name));
}

class PreprocessingTest : public testing::TestWithParam<std::string> {};

TEST_P(PreprocessingTest, GivesTheReferencesInputForEveryKindOfImage) {
  const auto images = test::Fixture("image_pixels/images");
  const auto model = test::Fixture("image_pixels/" + GetParam());
  ASSERT_OK_AND_ASSIGN(auto samples, LoadImageSamples(images, model, {}));
  ASSERT_OK_AND_ASSIGN(const at::Tensor actual, samples->Range(0, samples->size()));
  const std::string bytes = test::Read(model / "expected.bin");
  ASSERT_EQ(actual.nbytes(), bytes.size());
  const at::Tensor expected = actual.clone();
  bytes.copy(static_cast<char*>(expected.data_ptr()), bytes.size());
  int64_t i = 0;
  for (const auto& file :
       std::set<std::filesystem::path>(std::filesystem::directory_iterator(images), {})) {
    EXPECT_EQ((actual[i] - expected[i]).abs().max().item<float>(), 0) << file;
    ++i;
  }
  EXPECT_THAT(samples->warnings(), ElementsAre(HasSubstr("wide_grey.png")));
}

INSTANTIATE_TEST_SUITE_P(Configs, PreprocessingTest,
                         testing::Values("timm_bicubic", "timm_defaults", "timm_squash",
                                         "timm_oblong", "vit", "vit_old", "vit_raw",
                                         "vit_shortest_edge", "deit"),
                         [](const auto& info) { return info.param; });

class ImageSamplesTest : public testing::Test {
 protected:
  ImageSamplesTest() {
    Configure(R"({"image_size": 8, "id2label": {"0": "owl", "1": "elk", "2": "cat"}})");
  }

  void Configure(const std::string& config, const std::string& processor = "{}") {
    test::Write(model_ / "config.json", config);
    test::Write(model_ / "preprocessor_config.json", processor);
  }
  void Add(std::initializer_list<const char*> names) {
    for (const char* name : names) test::Write(data_ / name, Picture("baseline.jpg"));
  }
  absl::StatusOr<std::unique_ptr<Samples>> Load(const ImageOptions& options = {
                                                    .want_labels = true}) {
    return LoadImageSamples(data_.path(), model_.path(), options);
  }
  absl::StatusOr<std::unique_ptr<Samples>> LoadWith(const std::string& name,
                                                    const std::string& bytes) {
    test::Write(data_ / name, bytes);
    return Load();
  }

  test::ScratchDir data_;
  test::ScratchDir model_;
};

TEST_F(ImageSamplesTest, ReadsLabelsAndPicksEvenly) {
  Add({"a.jpg", "b b.jpg", "c.jpg", "d.jpg", "sub/e.jpg", "unlisted.jpg"});
  ASSERT_OK_AND_ASSIGN(auto all,
                       LoadWith("labels.txt",
                                "\xEF\xBB\xBF"
                                "c.jpg,2\r\n./a.jpg 0\r\n\r\nb b.jpg\t1 \nd.jpg 0\nsub\\e.jpg 1"));
  EXPECT_THAT(all->labels(), ElementsAre(0, 1, 2, 0, 1));
  EXPECT_THAT(all->warnings(), ElementsAre(HasSubstr("does not list were skipped: 1")));
  ASSERT_OK_AND_ASSIGN(auto some, Load({.count = 3, .want_labels = true}));
  EXPECT_THAT(some->labels(), ElementsAre(0, 2, 1));
  EXPECT_EQ(some->available(), 5);
  EXPECT_THAT(some->Range(1, 3).value().sizes(), ElementsAre(2, 3, 8, 8));
}

TEST_F(ImageSamplesTest, NamesABadLabelOnlyWhenLabelsAreWanted) {
  Add({"a.jpg"});
  EXPECT_THAT(Load().value()->labels(), IsEmpty());
  EXPECT_THAT(LoadWith("labels.txt", "a.jpg 0\nb.jpg 1"), Says("line 2: the folder has no"));
  EXPECT_THAT(LoadWith("labels.txt", "a.jpg 3"), Says("no class 3"));
  EXPECT_THAT(LoadWith("labels.txt", "a.jpg 0\na.jpg 1"), Says("another class"));
  EXPECT_THAT(LoadWith("labels.txt", "a.jpg cat"), Says("\"a.jpg cat\" is not"));
  EXPECT_OK(Load({}));
}

TEST_F(ImageSamplesTest, ClassFoldersGoByTheModelsNamesOrElseInOrder) {
  Add({"cat/1.jpg", "cat/2.jpg", "owl/more/1.jpg"});
  EXPECT_THAT(Load().value()->labels(), ElementsAre(2, 2, 0));
  Configure(R"({"image_size": 8, "num_classes": 3})");
  EXPECT_THAT(Load().value()->labels(), ElementsAre(0, 0, 1));
  EXPECT_THAT(Load().value()->warnings(), ElementsAre(HasSubstr("only 2 class folders")));
  Add({"x/1.jpg", "y/1.jpg"});
  EXPECT_THAT(Load(), Says("4 class folders for the model's 3"));
}

TEST_F(ImageSamplesTest, NumberedFoldersAreTheirClasses) {
  Configure(R"({"image_size": 8, "num_classes": 1000})");
  Add({"281/a.jpg", "7/a.jpg"});
  EXPECT_THAT(Load().value()->labels(), ElementsAre(281, 7));
}

TEST_F(ImageSamplesTest, SkipsStrayFiles) {
  Add({"a.jpg"});
  test::Write(data_ / "._a.jpg", "resource fork");
  ASSERT_OK_AND_ASSIGN(auto samples, LoadWith("notes.md", "text"));
  EXPECT_EQ(samples->size(), 1);
  EXPECT_THAT(samples->warnings(), ElementsAre(HasSubstr("notes.md")));
}

TEST_F(ImageSamplesTest, NamesABrokenImageWhileLoading) {
  Add({"a.jpg", "c.jpg"});
  for (const char* name : {"baseline.jpg", "progressive.JPG", "mode_RGBA.PNG"}) {
    const std::string whole = Picture(name);
    for (size_t size = 0; size + 32 < whole.size(); size += 211) {
      EXPECT_THAT(LoadWith("b.jpg", whole.substr(0, size)), Says("b.jpg: cannot be decoded"))
          << name << size;
    }
  }
  std::string huge = Picture("baseline.jpg");
  huge.replace(huge.find("\xFF\xC0") + 5, 4, "\xF0\xF0\xF0\xF0");
  EXPECT_THAT(LoadWith("b.jpg", huge), Says("over the limit"));
}

TEST_F(ImageSamplesTest, NamesText) {
  EXPECT_THAT(Load(), Says("holds no images"));
  EXPECT_THAT(LoadWith("a.txt", "some text"), Says("holds text"));
  EXPECT_THAT(LoadImageSamples(data_ / "a.txt", model_.path(), {}), Says("holds text"));
}

TEST_F(ImageSamplesTest, NamesPreprocessingThatItCannotDo) {
  Add({"a.jpg"});
  Configure(R"({"architecture": "vit", "pretrained_cfg": {"crop_mode": "border"}})");
  EXPECT_THAT(Load(), FailsWith(absl::StatusCode::kUnimplemented, "border"));
  Configure("{}", R"({"resample": 0})");
  EXPECT_THAT(Load(), FailsWith(absl::StatusCode::kUnimplemented, "nearest"));
  Configure("{}", R"({"image_std": 0})");
  EXPECT_THAT(Load(), Says("no finite values"));
  Configure("{}", R"({"size": 8, "do_center_crop": true, "crop_size": 9})");
  EXPECT_THAT(Load(), Says("must lie within"));
  Configure("{}", R"({"size": "big"})");
  EXPECT_THAT(Load(), Says("wrong type"));
}

TEST_F(ImageSamplesTest, TheFingerprintFollowsPixelsAndPreprocessing) {
  Add({"a.jpg"});
  const uint64_t first = Load().value()->fingerprint();
  std::filesystem::rename(data_ / "a.jpg", data_ / "b.jpg");
  ASSERT_OK_AND_ASSIGN(auto renamed, Load());
  EXPECT_EQ(renamed->fingerprint(), first);
  EXPECT_NE(LoadWith("b.jpg", Picture("grey.jpg")).value()->fingerprint(), first);
  EXPECT_THAT(renamed->Range(0, 1),
              FailsWith(absl::StatusCode::kFailedPrecondition, "b.jpg: changed"));
  Add({"b.jpg"});
  Configure(R"({"image_size": 8})", R"({"image_mean": 0.25})");
  EXPECT_NE(Load().value()->fingerprint(), first);
}

}  // namespace
}  // namespace beacon
