find_package(prometheus-cpp CONFIG REQUIRED)
beacon_library(cli DEPS beacon_pipeline beacon_service CLI11::CLI11 prometheus-cpp::pull)
# It only reads flags and prints, and CLI11 is slow to optimise.
target_compile_options(beacon_cli PRIVATE -O0)
target_precompile_headers(beacon_cli PRIVATE ${BEACON_TORCH_HEADERS} <CLI/CLI.hpp>)

add_executable(beacon main.cc)
target_link_libraries(beacon PRIVATE beacon_cli)
