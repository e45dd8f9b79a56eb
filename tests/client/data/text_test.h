#ifndef BEACON_TESTS_CLIENT_DATA_TEXT_TEST_H_
#define BEACON_TESTS_CLIENT_DATA_TEXT_TEST_H_

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "client/data/samples.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {

// So long that any test's text is one window.
inline constexpr int64_t kWhole = 1 << 20;

inline auto Says(const char* text) { return FailsWith(absl::StatusCode::kInvalidArgument, text); }

inline std::vector<int64_t> Ids(const Samples& samples) {
  const at::Tensor all = samples.Range(0, samples.size()).value();
  EXPECT_THAT(all.sizes(), testing::ElementsAre(samples.size(), samples.tokens()));
  return {all.data_ptr<int64_t>(), all.data_ptr<int64_t>() + all.numel()};
}

class TextTest : public testing::Test {
 protected:
  absl::StatusOr<std::unique_ptr<Samples>> Load(const std::string& name, const std::string& bytes,
                                                const TextOptions& options = {}) {
    Write(dir_ / name, bytes);
    return LoadTextSamples(dir_ / name, model_, options);
  }
  std::vector<int64_t> IdsAt(const std::filesystem::path& path, const std::string& column = "") {
    const auto samples =
        LoadTextSamples(path, model_, {.sequence_length = kWhole, .text_column = column});
    EXPECT_OK(samples);
    return samples.ok() ? Ids(**samples) : std::vector<int64_t>();
  }
  std::vector<int64_t> IdsOf(const std::string& name, const std::string& bytes,
                             const std::string& column = "") {
    Write(dir_ / name, bytes);
    return IdsAt(dir_ / name, column);
  }

  ScratchDir dir_;
  std::filesystem::path model_ = Fixture("token_ids/llama3");
};

}  // namespace beacon::test

#endif  // BEACON_TESTS_CLIENT_DATA_TEXT_TEST_H_
