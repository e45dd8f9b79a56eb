#include "client/pipeline/layer_file.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/randn.h>
#include <gtest/gtest.h>

#include <cmath>

#include "client/checkpoint/safetensors.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

class LayerFileTest : public ::testing::Test {
 protected:
  absl::StatusOr<LayerJob> Load(const TensorMap& tensors, const Metadata& metadata = {}) {
    RETURN_IF_ERROR(WriteSafetensors(dir_ / "job", tensors, metadata));
    return ReadJobFile(dir_ / "job");
  }
  static auto Refused(const char* text) {
    return FailsWith(absl::StatusCode::kInvalidArgument, text);
  }

  ScratchDir dir_;
  const at::Generator seed_ = at::detail::createCPUGenerator(1);
  const at::Tensor weight_ = at::randn({3, 7}, seed_);
  const at::Tensor inputs_ = at::randn({5000, 7}, seed_);
};

TEST_F(LayerFileTest, InputsBecomeGramMatricesOfOneScale) {
  const at::Tensor exact = inputs_ + at::randn(inputs_.sizes(), seed_);
  const at::Tensor norms = exact.mm(weight_.t()).norm(2, {0});
  ASSERT_OK_AND_ASSIGN(const LayerJob job, Load({{"weight", weight_.to(at::kDouble)},
                                                 {"inputs", inputs_},
                                                 {"float_inputs", exact},
                                                 {"output_norms", norms}}));
  const at::Tensor factor = (norms / job.output_norms)[0].square();
  EXPECT_TRUE(job.weight.equal(weight_));
  EXPECT_TRUE((job.gram * factor).allclose(inputs_.t().mm(inputs_), 1e-4, 1e-2));
  EXPECT_TRUE((job.cross * factor).allclose(inputs_.t().mm(exact), 1e-4, 1e-2));
}

TEST_F(LayerFileTest, FloatInputsGiveTheOutputNorms) {
  const at::Tensor exact = 3 * inputs_;
  TensorMap tensors = {{"weight", weight_}, {"inputs", inputs_}, {"float_inputs", exact}};
  ASSERT_OK_AND_ASSIGN(const LayerJob found, Load(tensors));
  tensors["output_norms"] = exact.mm(weight_.t()).norm(2, {0});
  ASSERT_OK_AND_ASSIGN(const LayerJob given, Load(tensors));
  EXPECT_TRUE(found.output_norms.allclose(given.output_norms, 1e-4));
}

TEST_F(LayerFileTest, InputsWhoseSquaresLeaveTheRangeGiveTheSameGramMatrix) {
  const at::Tensor narrow = inputs_.to(at::kBFloat16);
  ASSERT_OK_AND_ASSIGN(const LayerJob plain, Load({{"weight", weight_}, {"inputs", narrow}}));
  for (const int power : {-90, 90}) {
    ASSERT_OK_AND_ASSIGN(const LayerJob scaled,
                         Load({{"weight", weight_}, {"inputs", narrow * std::ldexp(1.0, power)}}));
    EXPECT_TRUE(scaled.gram.equal(plain.gram)) << power;
  }
}

TEST_F(LayerFileTest, FaultsAreNamed) {
  const at::Tensor broken = inputs_.clone();
  broken[4999][2].fill_(NAN);
  EXPECT_THAT(Load({{"weight", weight_}, {"inputs", broken}}), Refused("job: inputs holds a NaN"));
  EXPECT_THAT(Load({{"weight", weight_}, {"inputs", inputs_}, {"float_inputs", broken}}),
              Refused("float_inputs holds a NaN"));
  EXPECT_THAT(Load({{"inputs", inputs_}}), Refused("no tensor named weight"));
  EXPECT_THAT(Load({{"weight", weight_}, {"grams", inputs_}}), Refused("grams"));
  EXPECT_THAT(Load({{"weight", weight_.to(at::kInt)}}), Refused("weight must be float32"));
  EXPECT_THAT(Load({{"weight", weight_}, {"inputs", inputs_.t()}}), Refused("not [7, 5000]"));
  EXPECT_THAT(Load({{"weight", weight_}, {"float_inputs", inputs_}}), Refused("needs inputs"));
  EXPECT_THAT(Load({{"weight", weight_}, {"inputs", inputs_}, {"r", inputs_}}),
              Refused("only one"));
  EXPECT_THAT(Load({{"weight", weight_}}, {{"beacon_format_version", "2"}}), Refused("version"));
}

}  // namespace
}  // namespace beacon::test
