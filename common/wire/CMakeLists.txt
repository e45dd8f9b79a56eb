find_package(ICU REQUIRED COMPONENTS uc)
find_package(OpenSSL REQUIRED)
beacon_library(wire PCH rpc DEPS beacon_common beacon_proto ICU::uc OpenSSL::SSL)
