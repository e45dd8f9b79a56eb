beacon_test(remote DEPS beacon_test_harness NEEDS beacon-server)
