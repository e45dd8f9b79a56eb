beacon_fixture(token_ids)
beacon_fixture(image_pixels)
beacon_test(data DEPS beacon_data NEEDS fixture_token_ids fixture_image_pixels)
