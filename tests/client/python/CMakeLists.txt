# The tests import the package as a user would get it: built into a wheel, and installed from that.
set(package ${PROJECT_BINARY_DIR}/python)
set(pip ${BEACON_PYTHON} -m pip --quiet --disable-pip-version-check)
file(GLOB sources CONFIGURE_DEPENDS
  ${PROJECT_SOURCE_DIR}/client/python/*.* ${PROJECT_SOURCE_DIR}/client/python/beacon_client/*.py)
list(FILTER sources INCLUDE REGEX "\\.(py|toml)$")
set(wheel ${package}/beacon_client-${PROJECT_VERSION}-py3-none-any.whl)
add_custom_command(
  OUTPUT ${package}/installed.stamp
  COMMAND ${CMAKE_COMMAND} -E rm -rf ${package}
  COMMAND ${pip} wheel --no-deps --no-index --no-build-isolation --wheel-dir ${package}
          ${PROJECT_SOURCE_DIR}/client/python
  COMMAND ${pip} install --no-deps --no-index --target ${package}/site ${wheel}
  COMMAND ${CMAKE_COMMAND} -E touch ${package}/installed.stamp
  DEPENDS ${sources} ${PROJECT_SOURCE_DIR}/proto/beacon/v1/quantizer.proto)
add_custom_target(python_package ALL DEPENDS ${package}/installed.stamp)

beacon_add_pytest(python ${CMAKE_CURRENT_SOURCE_DIR})
set_tests_properties(python PROPERTIES
  TIMEOUT 1800
  ENVIRONMENT "PYTHONPATH=${package}/site;HF_HUB_OFFLINE=1;OMP_WAIT_POLICY=passive"
  ENVIRONMENT_MODIFICATION "PATH=path_list_prepend:${CMAKE_RUNTIME_OUTPUT_DIRECTORY}")
