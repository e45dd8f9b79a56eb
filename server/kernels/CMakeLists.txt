find_package(hwy CONFIG REQUIRED)
beacon_library(kernels HOT DEPS hwy::hwy)
# The bodies use operators and arrays of vectors, which vectors of unknown size do not have.
target_compile_definitions(beacon_kernels PUBLIC
  "HWY_DISABLED_TARGETS=(HWY_SSSE3|HWY_SVE|HWY_SVE2|HWY_SVE_256|HWY_SVE2_128|HWY_RVV)")
include(cuda/Cuda.cmake)
