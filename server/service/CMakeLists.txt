find_package(prometheus-cpp CONFIG REQUIRED)
find_library(BEACON_CIVETWEB civetweb REQUIRED)
beacon_library(service PCH rpc
  DEPS beacon_pool beacon_wire prometheus-cpp::core gRPC::grpc++_reflection ${BEACON_CIVETWEB})

add_executable(beacon-server main.cc)
target_link_libraries(beacon-server PRIVATE beacon_service CLI11::CLI11)
target_precompile_headers(beacon-server REUSE_FROM beacon_pch_rpc)
