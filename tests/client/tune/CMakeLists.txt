beacon_test(tune DEPS beacon_tune NEEDS fixture_decoders fixture_vits)
