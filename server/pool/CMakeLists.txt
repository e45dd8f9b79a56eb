beacon_library(pool PCH torch DEPS beacon_solver)
