add_subdirectory(kernels)
add_subdirectory(solver)
add_subdirectory(pool)
add_subdirectory(service)
