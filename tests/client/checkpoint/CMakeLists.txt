beacon_fixture(packing DEPENDS ${PROJECT_SOURCE_DIR}/tests/reference/decoders.py)
beacon_test(checkpoint DEPS beacon_checkpoint NEEDS fixture_packing)
