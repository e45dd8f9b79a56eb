cmake_minimum_required(VERSION 3.25)
project(Beacon VERSION 0.1.0 LANGUAGES C CXX)

option(BEACON_BUILD_TESTS "Build the tests" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
# Most code only steers LibTorch and gRPC, and compiles far sooner at -O1. Folders that hold inner
# loops ask for more with beacon_library(... HOT).
set(CMAKE_CXX_FLAGS_RELEASE "-O1 -DNDEBUG")
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

include(cmake/Dependencies.cmake)
include(cmake/Targets.cmake)

add_subdirectory(proto)
add_subdirectory(common)
add_subdirectory(server)
add_subdirectory(client)
include(cmake/Install.cmake)

if(BEACON_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
