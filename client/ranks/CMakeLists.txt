# LibTorch has Gloo built in but lacks its headers, which Debian's libgloo-dev supplies. Only
# LibTorch's own classes are used, and they hold Gloo's by pointer.
find_path(BEACON_GLOO_HEADERS gloo/context.h REQUIRED)
beacon_library(ranks PCH torch DEPS beacon_common)
target_include_directories(beacon_ranks SYSTEM PRIVATE ${BEACON_GLOO_HEADERS})
