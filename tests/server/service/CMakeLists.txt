beacon_test(service DEPS beacon_test_harness NEEDS beacon-server)

add_test(NAME plain_client
  COMMAND ${BEACON_PYTHON} -m pytest -q -p no:cacheprovider
          ${CMAKE_CURRENT_SOURCE_DIR}/plain_client_test.py)
set_tests_properties(plain_client PROPERTIES
  ENVIRONMENT BEACON_SERVER=$<TARGET_FILE:beacon-server> TIMEOUT 900)
