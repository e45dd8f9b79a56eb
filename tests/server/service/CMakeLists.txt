beacon_test(service DEPS beacon_test_harness NEEDS beacon-server)

beacon_add_pytest(plain_client ${CMAKE_CURRENT_SOURCE_DIR}/plain_client_test.py)
set_tests_properties(plain_client PROPERTIES
  ENVIRONMENT BEACON_SERVER=$<TARGET_FILE:beacon-server> TIMEOUT 900)
