# Debian has no Arrow, so its C++ libraries come from the pyarrow wheel.
set(BEACON_ARROW_DIR "" CACHE PATH "The pyarrow package's folder; default: the one beside LibTorch")
if(NOT BEACON_ARROW_DIR)
  get_filename_component(BEACON_ARROW_DIR ${BEACON_TORCH_DIR}/../pyarrow ABSOLUTE)
endif()
file(GLOB libraries ${BEACON_ARROW_DIR}/libarrow.so.* ${BEACON_ARROW_DIR}/libparquet.so.*)
if(NOT libraries)
  message(WARNING "No pyarrow in ${BEACON_ARROW_DIR}, so Parquet and Arrow files will be refused. "
                  "Install requirements/python-build.txt, and set -DBEACON_ARROW_DIR.")
  return()
endif()

# The programs look for it in ../lib/beacon/arrow, in the build folder as in an installation.
set(folder lib/beacon/arrow)
add_library(beacon_arrow MODULE plugin.cc)
target_include_directories(beacon_arrow PRIVATE ${PROJECT_SOURCE_DIR})
target_include_directories(beacon_arrow SYSTEM PRIVATE ${BEACON_ARROW_DIR}/include)
target_compile_options(beacon_arrow PRIVATE -Wall -Wextra -Wno-missing-field-initializers)
target_link_libraries(beacon_arrow PRIVATE ${libraries} nlohmann_json::nlohmann_json)
set_target_properties(beacon_arrow PROPERTIES
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/${folder} INSTALL_RPATH $ORIGIN)

install(TARGETS beacon_arrow LIBRARY DESTINATION ${folder} COMPONENT runtime)
install(FILES ${libraries} DESTINATION ${folder} COMPONENT runtime)
file(GLOB notices ${BEACON_ARROW_DIR}-*.dist-info/licenses/*)
install(FILES ${notices} DESTINATION share/doc/beacon/pyarrow COMPONENT runtime)
