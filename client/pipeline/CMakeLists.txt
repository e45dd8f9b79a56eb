beacon_library(pipeline PCH torch DEPS beacon_export beacon_remote beacon_tune)
