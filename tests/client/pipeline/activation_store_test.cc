#include "client/store/activation_store.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/full.h>
#include <ATen/ops/ones.h>
#include <gmock/gmock.h>

#include <random>

#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

namespace fs = std::filesystem;

TEST(ActivationStore, ReturnsWhatWasPutAndKeepsToItsBudget) {
  std::mt19937 random(1);
  for (const int64_t budget : {0, 1000, 100000}) {
    const ScratchDir dir;
    ActivationStore store(6, budget, dir / "spill");
    std::vector<at::Tensor> expected(store.size(), at::full({0}, 0.0));
    for (int round = 0; round < 100; ++round) {
      const size_t slot = random() % store.size();
      expected[slot] =
          at::full({2, static_cast<int64_t>(1 + random() % 50)}, round, at::kFloat).t();
      ASSERT_OK(store.Put(slot, {.input = expected[slot]}));

      int64_t in_memory = 0;
      for (size_t i = 0; i < store.size(); ++i) {
        if (expected[i].numel() == 0) continue;
        ASSERT_OK_AND_ASSIGN(const Activations kept, store.Get(i));
        ASSERT_TRUE(kept.input.equal(expected[i]));
        ASSERT_FALSE(kept.residual.defined());
        in_memory += kept.input.nbytes();
      }
      for (const auto& file : fs::directory_iterator(dir / "spill")) in_memory -= file.file_size();
      ASSERT_LE(in_memory, budget);
    }
    EXPECT_EQ(fs::is_empty(dir / "spill"), budget == 100000);
  }
}

// Four slots of two tensors each take two steps, as a block's calibration would.
ActivationStore::Traffic TrafficOfTwoSteps(int64_t device_tensors, int64_t host_tensors) {
  constexpr int64_t kTensorBytes = 1024;
  const ScratchDir dir;
  ActivationStore store(4, host_tensors * kTensorBytes, dir / "spill",
                        ActivationStore::DeviceMemory{c10::kCPU, device_tensors * kTensorBytes});
  const at::Tensor ones = at::ones({kTensorBytes / 4});
  for (size_t slot = 0; slot < 4; ++slot) EXPECT_TRUE(store.Put(slot, {ones * 0, ones * 1}).ok());
  for (int step = 0; step < 2; ++step) {
    for (size_t slot = 0; slot < 4; ++slot) {
      const Activations before = store.Get(slot, c10::kCPU).value();
      EXPECT_TRUE(before.residual.equal(ones * step));
      EXPECT_TRUE(store.Put(slot, {before.residual + before.input, ones * 1}).ok());
    }
  }
  return {store.traffic().bytes / kTensorBytes, store.traffic().waits};
}

TEST(ActivationStore, OnlyWhatOverflowsTheDeviceCrossesAndOnlyFilesMakeTheHostWait) {
  EXPECT_THAT(TrafficOfTwoSteps(8, 0), testing::FieldsAre(0, 0));
  // Each tensor that overflows goes out three times and comes back twice.
  EXPECT_THAT(TrafficOfTwoSteps(6, 2), testing::FieldsAre(2 * 5, 0));
  EXPECT_THAT(TrafficOfTwoSteps(5, 2), testing::FieldsAre(3 * 5, 3));
}

}  // namespace
}  // namespace beacon::test
