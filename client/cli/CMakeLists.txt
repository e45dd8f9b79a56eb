beacon_library(cli PCH rpc DEPS beacon_pipeline beacon_service CLI11::CLI11)
