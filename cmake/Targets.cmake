# One folder is one target, made of every .cc file in it, so a wrong dependency fails to link.

add_library(beacon_defaults INTERFACE)
target_include_directories(beacon_defaults INTERFACE ${PROJECT_SOURCE_DIR})
target_compile_options(beacon_defaults INTERFACE
  $<$<COMPILE_LANGUAGE:CXX>:-Wall -Wextra -Wno-missing-field-initializers -pthread>)
# Clang 18 changed how some templates' names are mangled; LibTorch and Abseil have the older names.
if(CMAKE_CXX_COMPILER_ID STREQUAL Clang AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 18)
  target_compile_options(beacon_defaults INTERFACE
    $<$<COMPILE_LANGUAGE:CXX>:-fclang-abi-compat=17>)
endif()
target_link_libraries(beacon_defaults INTERFACE
  Threads::Threads absl::cleanup absl::flat_hash_map absl::flat_hash_set absl::random_random
  absl::status absl::statusor absl::str_format absl::strings absl::synchronization absl::time)

# beacon_precompile(NAME HEADER...): a precompiled header that targets share through PCH NAME.
function(beacon_precompile name)
  set(source ${PROJECT_BINARY_DIR}/pch/${name}.cc)
  file(CONFIGURE OUTPUT ${source} CONTENT "")
  add_library(beacon_pch_${name} OBJECT EXCLUDE_FROM_ALL ${source})
  target_link_libraries(beacon_pch_${name} PRIVATE beacon_defaults LibTorch)
  target_precompile_headers(beacon_pch_${name} PRIVATE ${ARGN})
endfunction()

set(BEACON_TORCH_HEADERS
  <ATen/TensorOperators.h> <ATen/core/Tensor.h> <absl/status/statusor.h> <absl/strings/str_cat.h>
  <absl/strings/str_format.h> <absl/synchronization/mutex.h> <filesystem> <fstream>
  <nlohmann/json.hpp> <stop_token> <thread> ${PROJECT_SOURCE_DIR}/cmake/instantiations.h)
set(BEACON_RPC_HEADERS
  ${BEACON_TORCH_HEADERS} <grpcpp/grpcpp.h> <google/protobuf/message.h>
  <google/protobuf/generated_message_reflection.h>)
beacon_precompile(torch ${BEACON_TORCH_HEADERS})
beacon_precompile(rpc ${BEACON_RPC_HEADERS})

# beacon_library(NAME [HOT] [PCH torch|rpc] [DEPS target...]): the current folder as beacon_NAME.
function(beacon_library name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "HOT" "PCH" "DEPS")
  file(GLOB sources CONFIGURE_DEPENDS *.cc)
  list(FILTER sources EXCLUDE REGEX "/main\\.cc$")
  add_library(beacon_${name} STATIC ${sources} ${PROJECT_BINARY_DIR}/pch/torch.cc)
  target_link_libraries(beacon_${name} PUBLIC beacon_defaults ${arg_DEPS})
  if(arg_HOT)
    target_compile_options(beacon_${name} PRIVATE $<$<CONFIG:Release>:-O3>)
  endif()
  if(arg_PCH)
    target_precompile_headers(beacon_${name} REUSE_FROM beacon_pch_${arg_PCH})
  endif()
endfunction()

# beacon_embed(TARGET FILE): the target's sources can include FILE.inc, which is the file's text as a
# string literal, so that there is nothing to find at run time.
function(beacon_embed target file)
  file(READ ${file} text)
  file(CONFIGURE OUTPUT ${file}.inc CONTENT "R\"embedded(@text@)embedded\"" @ONLY)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${file})
  target_include_directories(${target} PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
endfunction()
