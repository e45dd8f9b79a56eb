beacon_library(service PCH rpc DEPS beacon_pool beacon_wire)
