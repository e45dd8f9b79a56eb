beacon_test(pool DEPS beacon_pool)
