beacon_test(common DEPS beacon_common)
