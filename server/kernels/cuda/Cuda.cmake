# Adds the CUDA kernels to beacon_kernels where nvcc is found. nvcc is called directly, so that the
# rest of the project has no CUDA language to enable. The runtime is static and looks for the driver
# only at the first launch, so the programs start on any machine.

option(BEACON_CUDA "Build the CUDA kernels if nvcc is found" ON)
set(BEACON_CUDA_ARCHITECTURES "75;80;90" CACHE STRING
    "GPUs to compile for; the driver compiles the last one's PTX for any that is newer")
# PyPI's nvcc lies beside the torch wheel.
find_program(BEACON_NVCC nvcc HINTS ${BEACON_TORCH_DIR}/../nvidia/cu13 ENV CUDA_HOME ENV CUDA_PATH
             PATHS /usr/local/cuda PATH_SUFFIXES bin)
if(NOT BEACON_CUDA)
  return()
endif()
if(NOT BEACON_NVCC)
  # Not `message`: the scripts hide all of those but warnings, and most builds need no GPU.
  execute_process(COMMAND ${CMAKE_COMMAND} -E echo
    "nvcc was not found, so this build solves on the CPU only. For GPUs, run scripts/check-cuda.")
  return()
endif()
# nvcc refuses any Clang that is newer than itself.
find_program(BEACON_CUDA_HOST_COMPILER g++ DOC "The compiler that nvcc runs for host code")
if(NOT BEACON_CUDA_HOST_COMPILER)
  message(FATAL_ERROR "${BEACON_NVCC} needs g++: install it, or set -DBEACON_CUDA=OFF")
endif()

file(REAL_PATH ${BEACON_NVCC} nvcc)
cmake_path(GET nvcc PARENT_PATH toolkit_bin)
find_library(BEACON_CUDART cudart_static HINTS ${toolkit_bin}/../lib64 ${toolkit_bin}/../lib)
if(NOT BEACON_CUDART)
  message(FATAL_ERROR "${nvcc} has no libcudart_static.a: install it, or set -DBEACON_CUDA=OFF")
endif()

set(generate "")
foreach(architecture IN LISTS BEACON_CUDA_ARCHITECTURES)
  list(APPEND generate -gencode=arch=compute_${architecture},code=sm_${architecture})
endforeach()
list(GET BEACON_CUDA_ARCHITECTURES -1 newest)
list(APPEND generate -gencode=arch=compute_${newest},code=compute_${newest})

set(object ${CMAKE_CURRENT_BINARY_DIR}/launch.cu.o)
add_custom_command(
  OUTPUT ${object}
  COMMAND ${BEACON_NVCC} -ccbin ${BEACON_CUDA_HOST_COMPILER} -std=c++17 -O2 ${generate}
          -Xcompiler=-fPIC -Xptxas=--warn-on-spills,--warn-on-local-memory-usage
          -I${PROJECT_SOURCE_DIR} -MD -MF ${object}.d -c ${CMAKE_CURRENT_LIST_DIR}/launch.cu -o ${object}
  DEPENDS ${CMAKE_CURRENT_LIST_DIR}/launch.cu
  DEPFILE ${object}.d
  COMMENT "Building the CUDA kernels")
target_sources(beacon_kernels PRIVATE ${object})
set_source_files_properties(threads.cc PROPERTIES COMPILE_DEFINITIONS BEACON_WITH_CUDA)
target_link_libraries(beacon_kernels PRIVATE ${BEACON_CUDART} ${CMAKE_DL_LIBS} rt)
