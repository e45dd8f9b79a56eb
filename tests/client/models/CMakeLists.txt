beacon_fixture(decoders DEPENDS ${PROJECT_BINARY_DIR}/models/smollm2/config.json)
beacon_fixture(vits DEPENDS ${PROJECT_SOURCE_DIR}/tests/reference/decoders.py)
beacon_test(models DEPS beacon_models NEEDS fixture_decoders fixture_vits)
