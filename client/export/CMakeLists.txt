beacon_library(export PCH torch DEPS beacon_models)

add_subdirectory(gguf)
add_subdirectory(mlx)
add_subdirectory(stored)
