# A project of its own, which uses an installed Beacon.
cmake_minimum_required(VERSION 3.25)
project(BeaconExamples LANGUAGES C CXX)

find_package(Beacon 0.1 REQUIRED)

foreach(example quantize_layer quantize_model)
  add_executable(${example} ${example}.cc)
  target_link_libraries(${example} PRIVATE Beacon::client)
endforeach()
