beacon_library(stored PCH torch DEPS beacon_gguf beacon_mlx)
