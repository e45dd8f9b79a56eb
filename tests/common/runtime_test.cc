#include "common/runtime.h"

#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>

#include <future>
#include <thread>

#include "common/allocator.h"
#include "common/cgroup.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;
constexpr int64_t kMib = int64_t{1} << 20;

TEST(BytesTest, ReadsBinaryAndDecimalUnits) {
  for (const auto& [text, bytes] : {std::pair<std::string, int64_t>{"8GiB", 8192 * kMib},
                                    {"8Gi", 8192 * kMib},
                                    {" 0.5 mib ", kMib / 2},
                                    {"1.5GB", 1'500'000'000},
                                    {"512M", 512'000'000},
                                    {"4096", 4096},
                                    {"7B", 7}}) {
    EXPECT_EQ(ParseBytes(text).value_or(-1), bytes) << text;
  }
  for (const char* text : {"", "GiB", "0", "-1G", "nan", "inf", "1e30", "8iB", "8 gigs", "1XB"}) {
    EXPECT_THAT(ParseBytes(text), FailsWith(kInvalid, "such as 8GiB")) << text;
  }
  EXPECT_EQ(FormatBytes(1023), "1023 B");
  EXPECT_EQ(FormatBytes(1536 * kMib), "1.5 GiB");
}

TEST(CgroupTest, TakesTheTightestLimitsOfVersion2) {
  const ScratchDir root;
  Write(root / "proc/self/cgroup", "0::/pod/container\n");
  Write(root / "sys/fs/cgroup/pod/container/cpu.max", "max 100000\n");
  Write(root / "sys/fs/cgroup/pod/container/memory.max", "max\n");
  EXPECT_FALSE(ReadCgroupLimits(root.path()).cpus);
  EXPECT_FALSE(ReadCgroupLimits(root.path()).memory_bytes);

  Write(root / "sys/fs/cgroup/pod/cpu.max", "250000 100000\n");
  Write(root / "sys/fs/cgroup/pod/memory.max", "9000\n");
  Write(root / "sys/fs/cgroup/pod/container/memory.max", "4000\n");
  EXPECT_EQ(ReadCgroupLimits(root.path()).cpus, 2.5);
  EXPECT_EQ(ReadCgroupLimits(root.path()).memory_bytes, 4000);
}

TEST(CgroupTest, FindsVersion1MountedAtTheContainersOwnGroup) {
  const ScratchDir root;
  Write(root / "proc/self/cgroup", "5:memory:/docker/1f\n3:cpu,cpuacct:/docker/1f\n");
  Write(root / "sys/fs/cgroup/memory/memory.limit_in_bytes", "4000\n");
  Write(root / "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us", "100000\n");
  Write(root / "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "-1\n");
  EXPECT_FALSE(ReadCgroupLimits(root.path()).cpus);
  Write(root / "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "200000\n");
  EXPECT_EQ(ReadCgroupLimits(root.path()).cpus, 2);
  EXPECT_EQ(ReadCgroupLimits(root.path()).memory_bytes, 4000);
}

TEST(ThreadsTest, OneThreadsCountSurvivesItsFirstOperationAndTouchesNoOther) {
  InitRuntime(3);
  std::jthread([] {
    SetTorchThreadsHere(1);
    at::parallel_for(0, 100, 1, [](int64_t begin, int64_t end) { EXPECT_EQ(end - begin, 100); });
    EXPECT_EQ(at::get_num_threads(), 1);
  }).join();
  EXPECT_EQ(at::get_num_threads(), 3);
  EXPECT_EQ(std::async(std::launch::async, at::get_num_threads).get(), 3);
}

TEST(AllocatorTest, ReusesLargeBlocksAndKeepsNoMoreThanItsLimit) {
  InstallTensorAllocator(10 * kMib);
  ReleaseFreeMemory();
  const auto use = [](int64_t bytes) { return at::empty({bytes}, at::kByte).fill_(1).data_ptr(); };
  const void* block = use(4 * kMib);
  EXPECT_EQ(CachedTensorBytes(), 4 * kMib);
  use(11 * kMib);
  EXPECT_EQ(use(4 * kMib - 100), block);
  EXPECT_EQ(CachedTensorBytes(), 4 * kMib);
  for (int64_t bytes = 1; bytes < 9 * kMib; bytes += bytes / 3 + 1) {
    use(bytes);
    EXPECT_LE(CachedTensorBytes(), 10 * kMib);
  }
  ReleaseFreeMemory();
  EXPECT_EQ(CachedTensorBytes(), 0);
  EXPECT_THAT(CatchExceptions([&] { return absl::StatusOr<void*>(use(int64_t{1} << 60)); }),
              FailsWith(absl::StatusCode::kResourceExhausted, "out of memory"));
}

TEST(DevicesTest, ReadsListsAndSaysWhyAGpuIsMissing) {
  EXPECT_THAT(ParseDevices("cpu").value(), testing::ElementsAre(c10::Device(c10::kCPU)));
  EXPECT_EQ(ParseDevices("auto").value().at(0).is_cuda(), LoadCuda().ok());
  for (const char* text : {"", "gpu", "cuda:", "cuda:-1", "cuda:0,cuda:0", "cpu,cuda:0"}) {
    EXPECT_THAT(ParseDevices(text), FailsWith(kInvalid, "such as cuda:0,cuda:1")) << text;
  }
  EXPECT_THAT(ParseDevices("cuda:999").status().ToString(), testing::HasSubstr("cuda:999: "));
}

}  // namespace
}  // namespace beacon::test
