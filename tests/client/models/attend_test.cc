#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/einsum.h>
#include <ATen/ops/randn.h>
#include <gtest/gtest.h>

#include <cmath>
#include <utility>

#include "client/models/parts.h"

namespace beacon::test {
namespace {

// From every pair's score, with two heads to each head of keys.
at::Tensor ByDefinition(const at::Tensor& queries, const at::Tensor& keys, const at::Tensor& values,
                        const AttentionOptions& options) {
  at::Tensor scores =
      at::einsum("bqhs,bkhs->bhqk", {queries, keys.repeat_interleave(2, 2)}) * options.scale;
  if (options.score_cap > 0) scores = (scores / options.score_cap).tanh() * options.score_cap;
  const at::Tensor places = at::arange(keys.size(1));
  const at::Tensor ages = places.slice(0, -queries.size(1)).unsqueeze(1) - places;
  if (options.causal) scores.masked_fill_(ages < 0, -INFINITY);
  if (options.window > 0) scores.masked_fill_(ages >= options.window, -INFINITY);
  return at::einsum("bhqk,bkhs->bqhs", {scores.softmax(-1), values.repeat_interleave(2, 2)})
      .flatten(2);
}

TEST(Attend, FollowsTheDefinitionAtAnyLength) {
  const at::Generator seed = at::detail::createCPUGenerator(1);
  const AttentionOptions kinds[] = {{.scale = 0.4},
                                    {.scale = 0.4, .causal = true},
                                    {.scale = 0.4, .causal = true, .window = 150},
                                    {.scale = 0.4, .causal = true, .window = 9, .score_cap = 2}};
  const std::pair<int64_t, int64_t> lengths[] = {{1, 40},    {128, 128}, {129, 129},
                                                 {300, 300}, {257, 400}, {1030, 1030}};
  for (const auto& [count, seen] : lengths) {
    const at::Tensor queries = at::randn({2, count, 4, 8}, seed);
    const at::Tensor keys = at::randn({2, seen, 2, 8}, seed);
    const at::Tensor values = at::randn({2, seen, 2, 8}, seed);
    for (const AttentionOptions& options : kinds) {
      if (!options.causal && count < seen) continue;
      EXPECT_TRUE(Attend(queries, keys, values, options)
                      .allclose(ByDefinition(queries, keys, values, options), 0, 1e-5))
          << count << " of " << seen << " tokens, with a window of " << options.window;
    }
  }
}

}  // namespace
}  // namespace beacon::test
