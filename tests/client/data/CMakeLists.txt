beacon_fixture(token_ids DEPENDS ${PROJECT_SOURCE_DIR}/tests/reference/chat_styles.py
                                 ${PROJECT_BINARY_DIR}/models/smollm2/config.json)
beacon_fixture(text_sources)
beacon_fixture(image_pixels)
beacon_test(data DEPS beacon_data NEEDS fixture_token_ids fixture_text_sources fixture_image_pixels)
