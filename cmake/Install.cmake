# What `cmake --install` and the .deb hold. The component "runtime" is the two programs, and
# "development" the client library with its headers and CMake package.
include(CMakePackageConfigHelpers)

set(private_libraries lib/beacon)
set(headers_folder include/beacon)

set_target_properties(beacon beacon-server PROPERTIES INSTALL_RPATH $ORIGIN/../${private_libraries})
install(TARGETS beacon beacon-server RUNTIME_DEPENDENCY_SET needed
        RUNTIME DESTINATION bin COMPONENT runtime)
# What the loader needs to start them, less the system's libraries. That leaves out LibTorch's CUDA
# half, which is opened at run time.
install(RUNTIME_DEPENDENCY_SET needed
        POST_EXCLUDE_REGEXES "^(/usr)?/lib(64|/[^/]+-linux-gnu)?/[^/]+$"
        LIBRARY DESTINATION ${private_libraries} COMPONENT runtime)

install(FILES LICENSE DESTINATION share/doc/beacon RENAME copyright COMPONENT runtime)
get_filename_component(site ${BEACON_TORCH_DIR} DIRECTORY)
foreach(wheel torch nvidia_cuda_cupti nvidia_cuda_runtime)
  file(GLOB notices ${site}/${wheel}-*.dist-info/licenses/*)
  foreach(notice IN LISTS notices)
    install(CODE "file(INSTALL \"${notice}\"
                       DESTINATION \"\${CMAKE_INSTALL_PREFIX}/share/doc/beacon/${wheel}\")"
            COMPONENT runtime)
  endforeach()
endforeach()

# The public headers are the entry points, and whatever those include.
set(pending client/remote/client.h client/pipeline/quantize_model.h common/runtime.h)
set(public_headers)
while(pending)
  list(POP_FRONT pending header)
  if(NOT header IN_LIST public_headers)
    list(APPEND public_headers ${header})
    get_filename_component(folder ${header} DIRECTORY)
    install(FILES ${header} DESTINATION ${headers_folder}/${folder} COMPONENT development)
    set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${header})
    file(STRINGS ${header} includes REGEX "^#include \"")
    list(TRANSFORM includes REPLACE "^#include \"([^\"]+)\".*" "\\1")
    list(APPEND pending ${includes})
  endif()
endwhile()
foreach(folder ATen c10 torch)
  install(DIRECTORY ${BEACON_TORCH_DIR}/include/${folder} DESTINATION ${headers_folder}/libtorch
          COMPONENT development MESSAGE_NEVER)
endforeach()

# Beacon::client is the pipeline and all below it. install(EXPORT) would hand on our warning flags
# and the paths of this machine, so the package lists our archives and their dependencies itself.
set(pending beacon_pipeline)
set(BEACON_ARCHIVES)
set(BEACON_EXTERNALS)
while(pending)
  list(POP_FRONT pending library)
  if(library MATCHES "^PkgConfig::(.+)")
    list(APPEND BEACON_EXTERNALS ${${CMAKE_MATCH_1}_LIBRARIES})
  elseif(library MATCHES "^beacon_" AND NOT library IN_LIST BEACON_ARCHIVES)
    get_target_property(type ${library} TYPE)
    if(type STREQUAL STATIC_LIBRARY)
      list(APPEND BEACON_ARCHIVES ${library})
    endif()
    get_target_property(dependencies ${library} INTERFACE_LINK_LIBRARIES)
    list(APPEND pending ${dependencies})
  elseif(NOT library MATCHES "^(beacon_|LibTorch$)")
    list(APPEND BEACON_EXTERNALS ${library})
  endif()
endwhile()
list(REMOVE_DUPLICATES BEACON_EXTERNALS)
install(TARGETS ${BEACON_ARCHIVES} ARCHIVE DESTINATION ${private_libraries} COMPONENT development)

configure_package_config_file(cmake/BeaconConfig.cmake.in BeaconConfig.cmake
  INSTALL_DESTINATION lib/cmake/Beacon PATH_VARS private_libraries headers_folder)
write_basic_package_version_file(BeaconConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/BeaconConfig.cmake
              ${PROJECT_BINARY_DIR}/BeaconConfigVersion.cmake
        DESTINATION lib/cmake/Beacon COMPONENT development)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_NAME beacon)
set(CPACK_PACKAGE_CONTACT "The Beacon project")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "quantizes neural network weights to 1.58-8 bits")
set(CPACK_PACKAGE_DESCRIPTION
  "The beacon command, the beacon-server gRPC service, the C++ client library,\n"
  "the CPU half of LibTorch, and Apache Arrow.")
string(JOIN "" CPACK_PACKAGE_DESCRIPTION ${CPACK_PACKAGE_DESCRIPTION})
set(CPACK_PACKAGE_DIRECTORY ${PROJECT_BINARY_DIR}/packages)
set(CPACK_VERBATIM_VARIABLES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION science)
set(CPACK_DEBIAN_COMPRESSION_TYPE zstd)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
# What the programs need beside shared libraries.
file(STRINGS requirements/debian-runtime.txt runtime_packages)
list(JOIN runtime_packages ", " CPACK_DEBIAN_PACKAGE_DEPENDS)
# What a project that links the library needs.
string(JOIN ", " CPACK_DEBIAN_PACKAGE_SUGGESTS
  cmake g++ libgrpc++-dev libhwy-dev libicu-dev libjpeg-dev liblzma-dev libonig-dev libpng-dev
  libprotobuf-dev libre2-dev libssl-dev libxxhash-dev libzstd-dev nlohmann-json3-dev
  protobuf-compiler-grpc zlib1g-dev)
include(CPack)
