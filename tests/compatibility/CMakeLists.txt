beacon_pytest(compatibility NEEDS beacon beacon-server python_package)
set_property(TEST compatibility APPEND PROPERTY ENVIRONMENT PYTHONPATH=${PROJECT_BINARY_DIR}/python/site)
