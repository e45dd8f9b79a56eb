beacon_library(mlx PCH torch DEPS beacon_export)
