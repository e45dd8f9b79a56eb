beacon_library(evaluate PCH torch DEPS beacon_data beacon_models)
