beacon_library(pipeline PCH torch DEPS beacon_data beacon_models beacon_remote)
