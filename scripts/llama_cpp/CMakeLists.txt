# llama.cpp for the tests and benchmarks, built as cheaply as it can be: only the code that works on
# tensors is optimised. scripts/build-llama-cpp configures this project; Beacon's own build does not.
cmake_minimum_required(VERSION 3.25)
project(LlamaCppTools C CXX)

set(CMAKE_BUILD_TYPE Release)
set(CMAKE_C_FLAGS_RELEASE "-O2 -DNDEBUG -w")
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG -w")
set(CMAKE_BUILD_RPATH_USE_ORIGIN ON)
foreach(option BUILD_SHARED_LIBS GGML_NATIVE LLAMA_BUILD_COMMON LLAMA_BUILD_TOOLS)
  set(${option} ON CACHE BOOL "")
endforeach()
foreach(option GGML_CCACHE GGML_OPENMP LLAMA_ALL_WARNINGS LLAMA_OPENSSL)
  set(${option} OFF CACHE BOOL "")
endforeach()
set(source ${CMAKE_BINARY_DIR}/source)
add_subdirectory(${source} objects EXCLUDE_FROM_ALL)

foreach(target llama llama-common cpp-httplib llama-bench-impl llama-completion-impl
               llama-quantize-impl)
  target_compile_options(${target} PRIVATE -O0)
endforeach()

# Most of the time goes to the standard library's templates, which a unity build expands once.
# The files that stay out have names or specializations that clash with other files'.
set_target_properties(llama llama-common PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
file(GLOB core ${source}/src/*.cpp)
set_source_files_properties(${core} TARGET_DIRECTORY llama PROPERTIES SKIP_UNITY_BUILD_INCLUSION OFF)
set_source_files_properties(${source}/src/llama-kv-cache-dsv4.cpp ${source}/src/models/glm5-next.cpp
                            TARGET_DIRECTORY llama PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
set_source_files_properties(${source}/common/json.cpp ${source}/common/jinja/value.cpp
                            TARGET_DIRECTORY llama-common PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

add_custom_target(for_tests DEPENDS llama-completion llama-quantize)
add_custom_target(for_benchmarks DEPENDS for_tests llama-bench llama-imatrix llama-perplexity)
