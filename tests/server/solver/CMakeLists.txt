beacon_test(solver DEPS beacon_solver)
