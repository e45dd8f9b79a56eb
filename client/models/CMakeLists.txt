beacon_library(models PCH torch DEPS beacon_checkpoint)
