beacon_library(common PCH torch DEPS LibTorch)
set_source_files_properties(runtime.cc PROPERTIES
  COMPILE_DEFINITIONS BEACON_VERSION="${PROJECT_VERSION}")

add_subdirectory(products)
add_subdirectory(wire)
