beacon_library(checkpoint PCH torch DEPS beacon_common nlohmann_json::nlohmann_json)
