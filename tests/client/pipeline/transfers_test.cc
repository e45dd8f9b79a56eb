// What a block's calibration would ask of a GPU, counted while it runs on CPU tensors.

#include <ATen/record_function.h>
#include <absl/strings/str_format.h>
#include <c10/core/GradMode.h>
#include <gmock/gmock.h>

#include <memory>
#include <string_view>
#include <vector>

#include "client/data/token_samples.h"
#include "client/pipeline/calibration.h"
#include "client/pipeline/device.h"
#include "server/service/embedded.h"
#include "tests/support/files.h"

namespace beacon::test {
namespace {

constexpr int64_t kWidth = 256;
constexpr int64_t kTokens = 128;
constexpr int64_t kAmple = int64_t{1} << 30;

struct Counts {
  int64_t activation_bytes = 0;
  int64_t waits = 0;
};
int64_t values_read = 0;

// Of the first transformer block, which is not the last one.
Counts CountBlock(int64_t batches, int64_t device_budget_bytes) {
  const c10::NoGradGuard no_gradients;
  const ScratchDir dir;
  const Plan plan =
      PlanFor(RandomDecoder(kWidth, 2, dir / ""), {.sequence_length = kTokens}).value();
  std::vector<int32_t> ids(batches * SamplesPerBatch(kTokens) * kTokens);
  for (size_t i = 0; i < ids.size(); ++i) ids[i] = static_cast<int32_t>(i * i % 509);
  const auto samples = data::MakeTokenSamples({.tokens = kTokens}, ids);
  const Client client(*StartEmbeddedServer());
  Calibration calibration(plan, *samples, client,
                          {.memory_budget_bytes = kAmple,
                           .spill_folder = dir / "spill",
                           .progress = [](size_t, double) {},
                           .device_budget_bytes = device_budget_bytes});
  EXPECT_TRUE(calibration.LoadSamples().ok());
  EXPECT_TRUE(calibration.QuantizeBlock(0).ok());

  const ActivationStore::Traffic before = calibration.store().traffic();
  values_read = 0;
  const at::CallbackHandle handle = at::addThreadLocalCallback(at::RecordFunctionCallback(
      [](const at::RecordFunction& call) -> std::unique_ptr<at::ObserverContext> {
        const std::string_view name = call.name();
        if (name == "aten::item" || name == "aten::nonzero" || name == "aten::equal") ++values_read;
        return nullptr;
      }));
  EXPECT_TRUE(calibration.QuantizeBlock(1).ok());
  at::removeCallback(handle);
  const ActivationStore::Traffic& after = calibration.store().traffic();
  return {after.bytes - before.bytes, after.waits - before.waits + values_read};
}

TEST(TransfersTest, ActivationsThatFitNeverCrossAndNoBatchMakesTheHostWait) {
  const Counts one = CountBlock(1, kAmple);
  const Counts three = CountBlock(3, kAmple);
  absl::PrintF("A block: %d bytes of activations cross, and the host waits %d times for values\n",
               three.activation_bytes, three.waits);
  EXPECT_EQ(three.activation_bytes, 0);
  EXPECT_GT(one.waits, 0);
  EXPECT_EQ(three.waits, one.waits);

  const Counts overflowing = CountBlock(3, 1);
  EXPECT_GT(overflowing.activation_bytes, 0);
  EXPECT_EQ(overflowing.waits, one.waits);
}

}  // namespace
}  // namespace beacon::test
