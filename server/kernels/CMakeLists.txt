beacon_library(kernels HOT DEPS beacon_products)
include(cuda/Cuda.cmake)
