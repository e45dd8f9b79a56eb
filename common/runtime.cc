#include "common/runtime.h"

#include <ATen/Parallel.h>
#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_format.h>
#include <absl/strings/strip.h>
#include <dlfcn.h>
#include <malloc.h>
#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <thread>

#include "common/allocator.h"
#include "common/cgroup.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kTensorCacheBytes = int64_t{256} << 20;
constexpr std::string_view kUnitPrefixes = "KMGT";

// OpenMP and MKL come with LibTorch, which may have been built without either.
template <typename Result>
void CallIfPresent(const char* function, int argument) {
  if (void* symbol = dlsym(RTLD_DEFAULT, function)) {
    reinterpret_cast<Result (*)(int)>(symbol)(argument);
  }
}

// MKL's vector functions look up the processor at their first call, without a lock. A second thread
// that calls just then can get a kernel of low accuracy, and equal runs would differ. So the first
// call is made here, before main.
[[maybe_unused]] const bool kVectorMathIsSettled = [] {
  void* const detect = dlsym(RTLD_DEFAULT, "mkl_vml_serv_cpu_detect");
  return detect != nullptr && reinterpret_cast<int (*)()>(detect)() >= 0;
}();

}  // namespace

std::string Version() { return BEACON_VERSION; }

void InitRuntime(int threads) {
  // AddressSanitizer guards only what comes from malloc.
  if (dlsym(RTLD_DEFAULT, "__asan_init") == nullptr) {
    InstallTensorAllocator(std::min(kTensorCacheBytes, MemoryLimitBytes() / 16));
  }
  // What is left to malloc is mostly gRPC's messages of a MiB or so. They should reuse a heap, and
  // heaps should be few, since each keeps its own free memory.
  mallopt(M_MMAP_THRESHOLD, 8 << 20);
  mallopt(M_TRIM_THRESHOLD, 32 << 20);
  mallopt(M_ARENA_MAX, 4);
  at::set_num_threads(threads > 0 ? threads : AvailableCpus());
}

void SetTorchThreadsHere(int threads) {
  // at::set_num_threads would also set the count that every new thread starts with. LibTorch
  // applies that count on a thread's first operation, so it must happen now: once for the flag
  // inside the library, and once for the copy that its headers put in this program.
  at::get_num_threads();
  at::internal::lazy_init_num_threads();
  CallIfPresent<void>("omp_set_num_threads", threads);
  CallIfPresent<int>("MKL_Set_Num_Threads_Local", threads);
}

void ReleaseFreeMemory() {
  ReleaseCachedTensors();
  malloc_trim(0);
}

int AvailableCpus() {
  cpu_set_t mask;
  int cpus = sched_getaffinity(0, sizeof(mask), &mask) == 0
                 ? CPU_COUNT(&mask)
                 : static_cast<int>(std::thread::hardware_concurrency());
  // Rounded down: threads that meet at barriers all stall when one of them is throttled.
  if (const auto quota = ReadCgroupLimits().cpus) cpus = std::min(cpus, static_cast<int>(*quota));
  return std::max(cpus, 1);
}

int64_t MemoryLimitBytes() {
  const int64_t physical = sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
  return std::min(physical, ReadCgroupLimits().memory_bytes.value_or(physical));
}

absl::StatusOr<int64_t> ParseBytes(const std::string& text) {
  const std::string upper = absl::AsciiStrToUpper(absl::StripAsciiWhitespace(text));
  absl::string_view number = upper;
  absl::ConsumeSuffix(&number, "B");
  const bool binary = absl::ConsumeSuffix(&number, "I");
  const size_t prefix = number.empty() ? std::string::npos : kUnitPrefixes.find(number.back());
  const bool has_prefix = prefix != std::string::npos;
  if (has_prefix) number.remove_suffix(1);

  double bytes = 0;
  if (absl::SimpleAtod(number, &bytes) && (has_prefix || !binary)) {
    if (has_prefix) bytes *= std::pow(binary ? 1024 : 1000, prefix + 1);
    if (bytes >= 1 && bytes <= 0x1p60) return std::llround(bytes);
  }
  return Invalid("'", text, "' is not a size; write one such as 8GiB, 512MiB or 1.5GB");
}

std::string FormatBytes(int64_t bytes) {
  if (bytes < 1024) return absl::StrCat(bytes, " B");
  double value = static_cast<double>(bytes) / 1024;
  size_t prefix = 0;
  for (; value >= 1024 && prefix + 1 < kUnitPrefixes.size(); ++prefix) value /= 1024;
  return absl::StrFormat("%.1f %ciB", value, kUnitPrefixes[prefix]);
}

}  // namespace beacon
