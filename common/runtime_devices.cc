#include <ATen/Context.h>
#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <dlfcn.h>

#include <algorithm>
#include <filesystem>

#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

// Asks the driver itself, which is far cheaper than loading LibTorch's half to find no GPU.
absl::Status CheckDriver() {
  void* driver = dlopen("libcuda.so.1", RTLD_LAZY);
  if (driver == nullptr) return absl::NotFoundError("no NVIDIA driver is installed");
  const auto init = reinterpret_cast<int (*)(unsigned)>(dlsym(driver, "cuInit"));
  const int error = init != nullptr ? init(0) : -1;
  if (error == 0) return absl::OkStatus();
  return absl::NotFoundError(absl::StrCat("the NVIDIA driver finds no GPU (error ", error, ")"));
}

absl::StatusOr<int> LoadCudaOnce() {
  RETURN_IF_ERROR(CheckDriver());
  Dl_info loaded{};
  dladdr(dlsym(RTLD_DEFAULT, "aoti_torch_device_type_cpu"), &loaded);
  std::filesystem::path library = loaded.dli_fname != nullptr ? loaded.dli_fname : "";
  library.replace_filename("libtorch_cuda.so");
  if (dlopen(library.c_str(), RTLD_LAZY | RTLD_GLOBAL) == nullptr) {
    return absl::FailedPreconditionError(
        absl::StrCat("LibTorch's CUDA half cannot be loaded (", dlerror(), ")"));
  }
  const c10::DeviceIndex count = c10::impl::getDeviceGuardImpl(c10::kCUDA)->deviceCount();
  if (count == 0) {
    return absl::FailedPreconditionError("the NVIDIA driver is too old for this LibTorch");
  }
  at::globalContext().lazyInitDevice(c10::kCUDA);
  // TF32 keeps 10 bits of each factor: too few to tell neighbouring 8-bit codes apart.
  at::globalContext().setAllowTF32CuBLAS(false);
  at::globalContext().setAllowTF32CuDNN(false);
  return static_cast<unsigned char>(count);
}

absl::StatusOr<std::vector<int>> ParseGpuIndices(const std::string& text) {
  std::vector<int> indices;
  for (absl::string_view name : absl::StrSplit(text, ',')) {
    name = absl::StripAsciiWhitespace(name);
    int index = 0;
    const bool named = name == "cuda" || (absl::ConsumePrefix(&name, "cuda:") &&
                                          absl::SimpleAtoi(name, &index) && index >= 0);
    if (!named || std::ranges::count(indices, index) > 0) {
      return Invalid("'", text, "' does not name devices; use auto, cpu, or a list of different ",
                     "GPUs such as cuda:0,cuda:1");
    }
    indices.push_back(index);
  }
  return indices;
}

c10::Device Gpu(int index) { return {c10::kCUDA, static_cast<c10::DeviceIndex>(index)}; }

}  // namespace

absl::StatusOr<int> LoadCuda() {
  static const absl::StatusOr<int> count = CatchExceptions(LoadCudaOnce);
  return count;
}

absl::StatusOr<std::vector<c10::Device>> ParseDevices(const std::string& text) {
  std::vector<c10::Device> devices;
  if (text == "cpu" || (text == "auto" && !LoadCuda().ok())) {
    devices.emplace_back(c10::kCPU);
    return devices;
  }
  if (text == "auto") {
    for (int index = 0; index < *LoadCuda(); ++index) devices.push_back(Gpu(index));
    return devices;
  }
  ASSIGN_OR_RETURN(const std::vector<int> indices, ParseGpuIndices(text));
  const absl::StatusOr<int> count = LoadCuda();
  if (!count.ok()) {
    return absl::FailedPreconditionError(
        absl::StrCat(text, ": ", count.status().message(), "; use the device cpu"));
  }
  for (const int index : indices) {
    if (index >= *count) return Invalid("cuda:", index, ": the last GPU is cuda:", *count - 1);
    devices.push_back(Gpu(index));
  }
  return devices;
}

}  // namespace beacon
