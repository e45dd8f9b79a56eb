set(proto beacon/v1/quantizer.proto)
set(stem ${CMAKE_CURRENT_BINARY_DIR}/beacon/v1/quantizer)
set(generated ${stem}.pb.cc ${stem}.pb.h ${stem}.grpc.pb.cc ${stem}.grpc.pb.h)
add_custom_command(
  OUTPUT ${generated}
  COMMAND protobuf::protoc -I ${CMAKE_CURRENT_SOURCE_DIR} --cpp_out=. --grpc_out=.
          --plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin> ${proto}
  DEPENDS ${proto})
add_custom_target(beacon_generated DEPENDS ${generated})

add_library(beacon_proto STATIC ${generated})
add_dependencies(beacon_proto beacon_generated)
target_include_directories(beacon_proto SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(beacon_proto PUBLIC gRPC::grpc++ protobuf::libprotobuf)
