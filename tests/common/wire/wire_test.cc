#include <ATen/ops/empty.h>

#include <limits>
#include <random>

#include "common/wire/chunks.h"
#include "common/wire/header.h"
#include "common/wire/results.h"
#include "common/wire/status.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

// A shape with no memory behind it.
at::Tensor Shaped(at::IntArrayRef shape) { return at::empty({}).expand(shape); }

absl::StatusOr<JobLayout> Check(const LayerJob& job) { return DecodeHeader(EncodeHeader(job)); }

TEST(HeaderTest, CarriesEveryOptionAndLeavesUnsetOnesToTheirDefaults) {
  const LayerJob job{
      .options = {Method::kGptq, 3, 0, 2, 0.0, 0.25, true, true, at::kBFloat16, true},
      .weight = Shaped({3, 4}),
      .r = Shaped({2, 4})};
  EXPECT_THAT(Check(job).value().options,
              testing::FieldsAre(Method::kGptq, 3, 0, 2, 0.0, 0.25, true, true, at::kBFloat16, true,
                                 Grid::kUniform));
  v1::JobHeader header = EncodeHeader(job);
  header.clear_options();
  EXPECT_THAT(DecodeHeader(header), FailsWith(kInvalid, "levels"));
  header.mutable_options()->set_levels(4);
  EXPECT_THAT(DecodeHeader(header).value().options,
              testing::FieldsAre(Method::kBeaconPlus, 4, 4, 0, std::nullopt, std::nullopt, false,
                                 false, at::kFloat, false, Grid::kUniform));
}

TEST(HeaderTest, AGridFillsInWhatItFixesAndAnUnknownOptionIsRefused) {
  v1::JobHeader header =
      EncodeHeader({.options = {.method = Method::kRtn}, .weight = Shaped({3, 256})});
  v1::SolverOptions& options = *header.mutable_options();
  options.clear_levels();
  options.clear_scale_type();
  options.set_grid(v1::GRID_Q6_K);
  const SolverOptions decoded = DecodeHeader(header).value().options;
  EXPECT_THAT(std::tie(decoded.grid, decoded.levels, decoded.group_size, decoded.scale_type),
              testing::FieldsAre(Grid::kQ6K, 64, 16, at::kHalf));

  options.GetReflection()->MutableUnknownFields(&options)->AddVarint(99, 1);
  EXPECT_THAT(DecodeHeader(header), FailsWith(kInvalid, "unknown option"));
}

TEST(HeaderTest, AdmitsTheLargestRealLayers) {
  const at::Tensor square = Shaped({28672, 28672});
  const LayerJob job{.weight = Shaped({262144, 28672}), .gram = square, .cross = square};
  EXPECT_EQ(Check(job).value().UploadBytes(), int64_t{4} * 28672 * (262144 + 2 * 28672));
}

TEST(HeaderTest, NamesWhatDoesNotFitTogether) {
  const at::Tensor w = Shaped({3, 4});
  const at::Tensor g = Shaped({4, 4});
  for (const auto& [job, complaint] : std::vector<std::pair<LayerJob, std::string>>{
           {{.gram = g}, "no weight"},
           {{.weight = w}, "needs calibration"},
           {{.weight = Shaped({4}), .gram = g}, "weight has 1 dimensions"},
           {{.weight = Shaped({0, 4}), .gram = g}, "weight has the shape [0, 4]"},
           {{.weight = w, .r = g, .gram = g}, "both r and gram"},
           {{.weight = w, .l = g, .gram = g}, "l needs r"},
           {{.weight = w, .r = g, .cross = g}, "cross needs gram"},
           {{.weight = w, .gram = g, .cross = g, .weighted_cross = w}, "both cross and"},
           {{.weight = w, .gram = w}, "gram has the shape [3, 4] but"},
           {{.weight = w, .r = Shaped({5, 4})}, "r has the shape [5, 4]"},
           {{.weight = w, .r = w, .l = g}, "l has the shape [4, 4]"},
           {{.weight = w, .gram = g, .output_norms = Shaped({4})}, "needs [3]"},
           {{.options = {.group_size = 3}, .weight = w, .gram = g}, "group size 3"}}) {
    EXPECT_THAT(Check(job), FailsWith(kInvalid, complaint));
  }
}

TEST(HeaderTest, WhateverItAcceptsIsWithinTheLimits) {
  using Limits = std::numeric_limits<int64_t>;
  const std::vector<int64_t> edges = {
      Limits::min(), -1, 0, 1, 2, 4, kMaxInputs, kMaxInputs + 1, int64_t{1} << 32, Limits::max()};
  std::mt19937 random(1);
  const auto edge = [&] { return edges[random() % edges.size()]; };
  const v1::JobHeader valid = EncodeHeader({.weight = Shaped({4, 4}), .r = Shaped({4, 4})});
  int accepted = 0;
  for (int trial = 0; trial < 5000; ++trial) {
    v1::JobHeader header = valid;
    v1::TensorSpec& spec = *header.mutable_tensors(trial % 2);
    spec.set_shape(trial / 2 % 2, edge());
    if (random() % 4 == 0) spec.set_role(static_cast<v1::TensorRole>(random() % 10));
    if (random() % 4 == 0) spec.set_type(static_cast<v1::DataType>(random() % 6));
    while (random() % 3 == 0) {
      v1::ChannelRange& range = *header.add_ranges();
      range.set_begin(edge());
      range.set_end(edge());
    }
    const absl::StatusOr<JobLayout> layout = DecodeHeader(header);
    if (!layout.ok()) {
      ASSERT_EQ(layout.status().code(), kInvalid);
      continue;
    }
    ++accepted;
    ASSERT_EQ(layout->inputs, 4);
    ASSERT_THAT(layout->UploadBytes(), testing::AllOf(testing::Gt(0), testing::Lt(1 << 22)));
    ASSERT_THAT(CountChannels(layout->ranges),
                testing::AllOf(testing::Gt(0), testing::Le(layout->channels)));
  }
  EXPECT_GT(accepted, 100);
}

TEST(ChunksTest, AJobSurvivesTheTripWhateverItsStrides) {
  const LayerJob job{.weight = at::empty({600, 1000}).normal_().t(),
                     .gram = at::empty({600, 600}, at::kHalf).normal_()};
  const JobLayout layout = Check(job).value();
  JobAssembler assembler(layout);
  EXPECT_TRUE(SendChunks(layout, job, [&](const v1::QuantizeLayerRequest& request) {
    return std::ssize(request.chunk().data()) <= kChunkBytes && assembler.Add(request.chunk()).ok();
  }));
  ASSERT_OK_AND_ASSIGN(const LayerJob received, std::move(assembler).Finish());
  EXPECT_TRUE(received.weight.equal(job.weight));
  EXPECT_TRUE(received.gram.equal(job.gram));
}

TEST(ResultsTest, RefusesChannelsThatDoNotFitTheJob) {
  const ChannelResults all =
      AllocateResults(*Check({.weight = Shaped({3, 4}), .r = Shaped({4, 4})}));
  const auto malformed = FailsWith(absl::StatusCode::kDataLoss, "do not fit");
  EXPECT_OK(DecodeResults(EncodeResults(1, NarrowResults(all, 0, 2)), all));
  EXPECT_THAT(DecodeResults(EncodeResults(2, NarrowResults(all, 0, 2)), all), malformed);
  EXPECT_THAT(DecodeResults(EncodeResults(-1, NarrowResults(all, 0, 2)), all), malformed);
  v1::ChannelResults overlong = EncodeResults(0, all);
  overlong.mutable_scales()->push_back(0);
  EXPECT_THAT(DecodeResults(overlong, all), malformed);
}

TEST(PrintableTest, EscapesControlsCutsBetweenCharactersAndIsStable) {
  EXPECT_EQ(Printable("layers.3 é\t\xc2\x9b\xff"), R"(layers.3 é\x09\x9b\xff)");
  EXPECT_EQ(Printable("ééé", 5), "éé");
  std::mt19937 random(1);
  for (int trial = 0; trial < 500; ++trial) {
    std::string text(random() % 300, '\0');
    for (char& byte : text) byte = static_cast<char>(random());
    const std::string shown = Printable(text);
    EXPECT_EQ(Printable(shown), shown);
    EXPECT_NO_THROW(nlohmann::json(shown).dump()) << "it is valid UTF-8";
  }
}

}  // namespace
}  // namespace beacon::test
