#include "client/checkpoint/packing.h"

#include <ATen/Context.h>
#include <ATen/ops/ones.h>
#include <ATen/ops/randint.h>

#include <random>

#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon {
namespace {

using test::FailsWith;
constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

QuantizedWeight RandomWeight(int64_t channels, int64_t groups, int64_t group_size, int bits) {
  return {at::randint(1 << bits, {channels, groups * group_size}, at::kByte),
          at::ones({channels, groups}), at::randint(1 << bits, {channels, groups}, at::kInt)};
}

void ExpectUnpacksTo(const std::string& module, const TensorMap& tensors, int bits,
                     const QuantizedWeight& expected) {
  ASSERT_OK_AND_ASSIGN(const QuantizedWeight weight, UnpackWeight(module, tensors, bits));
  EXPECT_TRUE(weight.codes.equal(expected.codes)) << bits;
  EXPECT_TRUE(weight.scales.equal(expected.scales)) << bits;
  EXPECT_TRUE(weight.zero_points.equal(expected.zero_points)) << bits;
}

TEST(PackingTest, AgreesWithCompressedTensors) {
  ASSERT_OK_AND_ASSIGN(const auto file,
                       SafetensorsFile::Open(test::Fixture("packing/layers.safetensors")));
  ASSERT_OK_AND_ASSIGN(const TensorMap theirs, file.ReadAll());
  for (int bits = 2; bits <= 8; ++bits) {
    const std::string module = std::to_string(bits);
    const QuantizedWeight weight{theirs.at(module + ".codes"),
                                 theirs.at(module + kScaleSuffix).to(at::kFloat),
                                 theirs.at(module + ".zero_points")};
    ASSERT_OK_AND_ASSIGN(const TensorMap ours, PackWeight(module, weight, bits, at::kBFloat16));
    EXPECT_EQ(ours.size(), 4);
    for (const auto& [name, tensor] : ours) {
      EXPECT_EQ(tensor.scalar_type(), theirs.at(name).scalar_type()) << name;
      EXPECT_TRUE(tensor.equal(theirs.at(name))) << name;
    }
    ExpectUnpacksTo(module, theirs, bits, weight);
  }
}

TEST(PackingTest, RoundTripsAtAnyShape) {
  at::manual_seed(0);
  std::mt19937 random(0);
  const auto up_to = [&](int most) { return static_cast<int>(1 + random() % most); };
  for (int trial = 0; trial < 200; ++trial) {
    const int bits = up_to(8);
    const QuantizedWeight weight = RandomWeight(up_to(40), up_to(3), up_to(40), bits);
    ASSERT_OK_AND_ASSIGN(const TensorMap tensors, PackWeight("m", weight, bits, at::kHalf));
    ExpectUnpacksTo("m", tensors, bits, weight);
  }
}

TEST(PackingTest, RefusesWhatTheFormatCannotHold) {
  const QuantizedWeight weight = RandomWeight(4, 1, 32, 3);
  weight.scales.fill_(1e6);
  EXPECT_THAT(PackWeight("m", weight, 3, at::kHalf), FailsWith(kInvalid, "m: a scale"));
  weight.zero_points.fill_(-1);
  EXPECT_THAT(PackWeight("m", weight, 3, at::kFloat), FailsWith(kInvalid, "does not fit 3 bits"));
}

TEST(PackingTest, RefusesTensorsThatDisagree) {
  ASSERT_OK_AND_ASSIGN(const TensorMap good,
                       PackWeight("m", RandomWeight(4, 2, 32, 3), 3, at::kFloat));
  EXPECT_THAT(UnpackWeight("m", good, 4), FailsWith(kInvalid, "should be Int [4, 8]"));
  for (const auto& [name, tensor] : good) {
    TensorMap bad = good;
    bad[name] = at::ones({4, 3}, tensor.options());
    EXPECT_THAT(UnpackWeight("m", bad, 3), FailsWith(kInvalid, name));
  }
}

}  // namespace
}  // namespace beacon
