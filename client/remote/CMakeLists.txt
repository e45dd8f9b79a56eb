beacon_library(remote PCH rpc DEPS beacon_wire)
