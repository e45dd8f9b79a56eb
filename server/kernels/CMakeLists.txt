find_package(hwy CONFIG REQUIRED)
beacon_library(kernels HOT DEPS hwy::hwy)
