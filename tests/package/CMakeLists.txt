# Never built: it gives clang-tidy the examples' flags. The test builds them as a user would.
file(GLOB examples CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/examples/cpp/*.cc)
add_library(examples_for_lint OBJECT EXCLUDE_FROM_ALL ${examples})
target_link_libraries(examples_for_lint PRIVATE beacon_pipeline)

beacon_add_pytest(package ${CMAKE_CURRENT_SOURCE_DIR})
set_tests_properties(package PROPERTIES
  TIMEOUT 900
  ENVIRONMENT "BEACON_BUILD=${PROJECT_BINARY_DIR};PYTHONPATH=${PROJECT_BINARY_DIR}/python/site")
