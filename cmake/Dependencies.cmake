find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(Protobuf REQUIRED)
find_package(absl CONFIG REQUIRED)
find_package(gRPC CONFIG REQUIRED)
find_package(nlohmann_json CONFIG REQUIRED)
find_package(CLI11 CONFIG REQUIRED)

set(BEACON_PYTHON ${PROJECT_SOURCE_DIR}/.venv/bin/python
    CACHE FILEPATH "A Python with the packages of requirements/")

# LibTorch is imported by hand. find_package(Torch) would demand a CUDA toolkit and link the CUDA
# half, which we load at run time so that one binary serves machines with and without a GPU.
set(BEACON_TORCH_DIR "" CACHE PATH "LibTorch's folder, with include/ and lib/; default: the wheel's")
if(NOT BEACON_TORCH_DIR)
  execute_process(
    COMMAND ${BEACON_PYTHON} -c
            "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    OUTPUT_VARIABLE BEACON_TORCH_DIR OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
if(NOT EXISTS "${BEACON_TORCH_DIR}/lib/libtorch_cpu.so")
  message(FATAL_ERROR "No LibTorch found: run scripts/build, or set -DBEACON_TORCH_DIR")
endif()
add_library(LibTorch INTERFACE IMPORTED)
# -idirafter: LibTorch ships its own protobuf headers, and the system's must win.
target_compile_options(LibTorch INTERFACE
  "SHELL:-idirafter ${BEACON_TORCH_DIR}/include"
  "SHELL:-idirafter ${BEACON_TORCH_DIR}/include/torch/csrc/api/include")
target_link_libraries(LibTorch INTERFACE
  ${BEACON_TORCH_DIR}/lib/libtorch_cpu.so ${BEACON_TORCH_DIR}/lib/libc10.so)

find_program(BEACON_MOLD mold)
if(BEACON_MOLD)
  add_link_options(-fuse-ld=mold)
endif()
