pkg_check_modules(ImageCodecs REQUIRED IMPORTED_TARGET libjpeg libpng)
beacon_library(image HOT DEPS beacon_common PkgConfig::ImageCodecs)
# A fused multiply-add would round the resampling weights differently from Pillow.
target_compile_options(beacon_image PRIVATE -ffp-contract=off)
