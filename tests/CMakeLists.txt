find_package(GTest CONFIG REQUIRED)
find_package(rapidcheck CONFIG REQUIRED)

# The tests spend their time in the code under test, and compile in half the time unoptimised.
add_compile_options(-O0)
beacon_precompile(test ${BEACON_RPC_HEADERS} <gmock/gmock.h> <gtest/gtest.h>)
target_link_libraries(beacon_pch_test PRIVATE GTest::gmock)

# beacon_fixture(NAME [DEPENDS ...]): runs reference/NAME.py, which fills build/fixtures/NAME with
# models and expected results from the libraries that we must agree with.
function(beacon_fixture name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "DEPENDS")
  set(folder ${PROJECT_BINARY_DIR}/fixtures/${name})
  set(script ${PROJECT_SOURCE_DIR}/tests/reference/${name}.py)
  add_custom_command(
    OUTPUT ${folder}.stamp
    COMMAND ${CMAKE_COMMAND} -E rm -rf ${folder}
    COMMAND ${CMAKE_COMMAND} -E make_directory ${folder}
    COMMAND ${CMAKE_COMMAND} -E env HF_HUB_OFFLINE=1 ${BEACON_PYTHON} ${script} ${folder}
    COMMAND ${CMAKE_COMMAND} -E touch ${folder}.stamp
    DEPENDS ${script} ${arg_DEPENDS})
  add_custom_target(fixture_${name} DEPENDS ${folder}.stamp)
endfunction()

# beacon_test(NAME [DEPS target...] [NEEDS target...]): the current folder as the GoogleTest
# program NAME_test. NEEDS names the fixtures and programs that it uses when it runs.
function(beacon_test name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "DEPS;NEEDS")
  file(GLOB sources CONFIGURE_DEPENDS *.cc)
  add_executable(${name}_test ${sources})
  set_target_properties(${name}_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
  target_link_libraries(${name}_test PRIVATE ${arg_DEPS} beacon_test_support GTest::gmock_main)
  target_precompile_headers(${name}_test REUSE_FROM beacon_pch_test)
  if(arg_NEEDS)
    add_dependencies(${name}_test ${arg_NEEDS})
  endif()
  add_test(NAME ${name} COMMAND ${name}_test --gtest_brief=1
           --gtest_output=xml:${PROJECT_BINARY_DIR}/results/${name}.xml)
  set_tests_properties(${name} PROPERTIES TIMEOUT 900)
endfunction()

# beacon_add_pytest(NAME PATH): one test that runs pytest on a file or a folder. Like a GoogleTest
# program, it leaves a JUnit file in build/results, from which scripts/run-tests lists the skips.
function(beacon_add_pytest name path)
  add_test(NAME ${name}
    COMMAND ${BEACON_PYTHON} -m pytest -q -p no:cacheprovider ${path}
            --junit-xml=${PROJECT_BINARY_DIR}/results/${name}.xml)
endfunction()

# beacon_pytest(NAME [FILES file...] [NEEDS target...]): those files of the current folder, or else
# all of its test_*.py, as one test.
function(beacon_pytest name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "FILES;NEEDS")
  add_custom_target(${name}_test ALL DEPENDS ${arg_NEEDS})
  if(NOT arg_FILES)
    set(arg_FILES ${CMAKE_CURRENT_SOURCE_DIR})
  endif()
  beacon_add_pytest(${name} "${arg_FILES}")
  # Tests run side by side on small tensors, where idle threads would only spin.
  set_tests_properties(${name} PROPERTIES TIMEOUT 1800 ENVIRONMENT
    "BEACON_BUILD_DIR=${PROJECT_BINARY_DIR};HF_HUB_OFFLINE=1;OMP_WAIT_POLICY=passive")
endfunction()

file(GLOB_RECURSE lists CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CMakeLists.txt)
list(REMOVE_ITEM lists CMakeLists.txt)
list(FILTER lists EXCLUDE REGEX "^compatibility/release-")
foreach(list IN LISTS lists)
  get_filename_component(folder ${list} DIRECTORY)
  add_subdirectory(${folder})
endforeach()
