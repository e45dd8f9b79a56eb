beacon_library(data PCH torch DEPS beacon_common nlohmann_json::nlohmann_json)
