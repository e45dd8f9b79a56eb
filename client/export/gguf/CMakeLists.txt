beacon_library(gguf PCH torch DEPS beacon_data beacon_export)
