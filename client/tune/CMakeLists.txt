beacon_library(tune PCH torch DEPS beacon_evaluate beacon_export beacon_store)
