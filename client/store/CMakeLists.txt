beacon_library(store PCH torch DEPS beacon_models)
