beacon_library(tune PCH torch DEPS beacon_evaluate)
