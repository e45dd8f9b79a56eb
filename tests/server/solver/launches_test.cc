// What a GPU would be asked to do, counted while the same calls run on CPU tensors.

#include <ATen/record_function.h>
#include <absl/strings/str_format.h>
#include <gtest/gtest.h>

#include <memory>
#include <set>
#include <string>

#include "server/solver/problem.h"
#include "server/solver/solve_tile.h"
#include "server/solver/solver.h"
#include "tests/server/solver/jobs.h"

namespace beacon::test {
namespace {

struct Counts {
  int kernels = 0;
  int products = 0;
  int others = 0;
  int waits = 0;
  int depth = 0;
};
Counts counts;

void Count(const std::string& name) {
  static const std::set<std::string> kNoWork = {"aten::empty",    "aten::narrow", "aten::select",
                                                "aten::slice",    "aten::t",      "aten::view",
                                                "aten::unsqueeze"};
  if (name == "beacon::launch") {
    ++counts.kernels;
  } else if (name == "aten::addmm_") {
    ++counts.products;
  } else if (name == "beacon::to_host" || name == "aten::item") {
    ++counts.waits;
  } else if (!kNoWork.contains(name)) {
    ++counts.others;
  }
}

// The calls do not depend on a tile's width, so a narrow one stands for a full one.
Counts CountTile(const solver::Problem& problem) {
  counts = {};
  const at::CallbackHandle handle = at::addThreadLocalCallback(at::RecordFunctionCallback(
      [](const at::RecordFunction& call) -> std::unique_ptr<at::ObserverContext> {
        if (counts.depth++ == 0) Count(call.name());
        return nullptr;
      },
      [](const at::RecordFunction&, at::ObserverContext*) { --counts.depth; }));
  solver::SolveTile(problem, *solver::MakeDeviceBackend(c10::kCPU, {}), {0, 1});
  at::removeCallback(handle);
  return counts;
}

TEST(LaunchesTest, NeitherLaunchesNorWaitsForEachInput) {
  constexpr int64_t kSide = 4096;
  const int64_t tiles = kSide / TileChannels({.channels = kSide, .inputs = kSide}, c10::kCUDA);
  LayerJob job = Layer(1, kSide, 16).GramJob({.levels = 8});
  for (const Method method : {Method::kBeaconPlus, Method::kBeacon, Method::kGptq}) {
    job.options.method = method;
    LayerNotes notes;
    const Counts tile = CountTile(solver::MakeProblem(job, notes, {}).value());
    absl::PrintF("%s, 4096 x 4096: %d kernels, %d products, %d other operations, %d waits\n",
                 MethodName(method), tiles * tile.kernels, tiles * tile.products,
                 tiles * tile.others, tiles * tile.waits);
    EXPECT_GT(tile.kernels, kSide / 64);
    EXPECT_LT(tile.kernels + tile.products + tile.others, kSide / 3);
    EXPECT_LE(tile.waits, 5);
  }
}

}  // namespace
}  // namespace beacon::test
