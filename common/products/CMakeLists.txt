pkg_check_modules(HIGHWAY REQUIRED IMPORTED_TARGET libhwy)
beacon_library(products HOT DEPS PkgConfig::HIGHWAY)
# Highway targets to leave out. The kernels use operators and arrays of vectors, which the scalable
# vectors of Arm's SVE and RISC-V's RVV do not have. An x86 without SSE4 runs the plain C++ kernels.
target_compile_definitions(beacon_products PUBLIC
  "HWY_DISABLED_TARGETS=(HWY_SSSE3|HWY_SVE|HWY_SVE2|HWY_SVE_256|HWY_SVE2_128|HWY_RVV)")
