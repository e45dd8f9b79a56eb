beacon_library(wire PCH rpc DEPS beacon_common beacon_proto)
