#include "tests/server/harness/jobs.h"

#include <algorithm>
#include <cstring>
#include <thread>

#include "common/runtime.h"
#include "common/wire/header.h"
#include "common/wire/results.h"
#include "server/pool/device_check.h"
#include "server/solver/solver.h"

namespace beacon::test {

LayerJob SmallJob(uint64_t seed) { return SampleJob(150, 48, {.levels = 8}, seed); }

LayerJob LongJob() {
  LayerJob job = SampleJob(256, 512, {.levels = 8});
  job.name = "long";
  job.weight = job.weight.to(at::kBFloat16).repeat({128, 1});
  return job;
}

ChannelResults SolveDirectly(LayerJob job) {
  const JobLayout layout = DecodeHeader(EncodeHeader(job)).value();
  for (const TensorLayout& spec : layout.tensors) {
    job.*spec.field = (job.*spec.field).clone(at::MemoryFormat::Contiguous);
  }
  const int64_t tile = TileChannels(
      {.channels = layout.channels, .inputs = layout.inputs, .options = job.options}, c10::kCPU);
  const ChannelResults all = AllocateResults(layout);
  std::jthread([&] {
    SetTorchThreadsHere(AvailableCpus());
    const auto prepared = Prepare(std::move(job), {}).value();
    SetTorchThreadsHere(1);
    for (int64_t begin = 0; begin < layout.channels; begin += tile) {
      const auto results = prepared->Solve(begin, std::min(begin + tile, layout.channels), {});
      EXPECT_EQ(DecodeResults(EncodeResults(begin, results.value()), all), absl::OkStatus());
    }
  }).join();
  return all;
}

testing::AssertionResult SameBytes(const ChannelResults& actual, const ChannelResults& expected) {
  const auto same = [](const at::Tensor& a, const at::Tensor& b) {
    if (!a.defined() || !b.defined()) return a.defined() == b.defined();
    return a.sizes() == b.sizes() && a.dtype() == b.dtype() &&
           std::memcmp(a.contiguous().data_ptr(), b.contiguous().data_ptr(), a.nbytes()) == 0;
  };
  for (const auto& [name, equal] :
       {std::pair{"codes", same(actual.weight.codes, expected.weight.codes)},
        {"scales", same(actual.weight.scales, expected.weight.scales)},
        {"zero points", same(actual.weight.zero_points, expected.weight.zero_points)},
        {"errors", same(actual.errors, expected.errors)},
        {"rtn errors", same(actual.rtn_errors, expected.rtn_errors)}}) {
    if (!equal) return testing::AssertionFailure() << "the " << name << " differ";
  }
  return testing::AssertionSuccess();
}

testing::AssertionResult SameBytes(const absl::StatusOr<LayerResult>& actual,
                                   const ChannelResults& expected) {
  if (!actual.ok()) return testing::AssertionFailure() << actual.status();
  return SameBytes(actual->channels, expected);
}

}  // namespace beacon::test
