beacon_library(export PCH torch DEPS beacon_models)

add_subdirectory(gguf)
