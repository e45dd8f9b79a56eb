beacon_library(solver PCH torch DEPS beacon_common beacon_kernels)
