#include "client/pipeline/activation_store.h"

#include <ATen/ops/full.h>
#include <gtest/gtest.h>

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

}  // namespace
}  // namespace beacon::test
