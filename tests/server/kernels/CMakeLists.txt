beacon_test(kernels DEPS beacon_kernels)
