beacon_library(test_support PCH test DEPS beacon_common GTest::gmock)
set_source_files_properties(files.cc PROPERTIES
  COMPILE_DEFINITIONS BEACON_BUILD_DIR="${PROJECT_BINARY_DIR}")
