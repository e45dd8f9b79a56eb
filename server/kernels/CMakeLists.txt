find_package(hwy CONFIG REQUIRED)
beacon_library(kernels HOT DEPS hwy::hwy)
# Highway targets to leave out. The kernels use operators and arrays of vectors, which the scalable
# vectors of Arm's SVE and RISC-V's RVV do not have. An x86 without SSE4 runs the plain C++ kernels.
target_compile_definitions(beacon_kernels PUBLIC
  "HWY_DISABLED_TARGETS=(HWY_SSSE3|HWY_SVE|HWY_SVE2|HWY_SVE_256|HWY_SVE2_128|HWY_RVV)")
include(cuda/Cuda.cmake)
