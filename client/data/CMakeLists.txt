add_subdirectory(image)
add_subdirectory(tokenizer)

pkg_check_modules(DataHash REQUIRED IMPORTED_TARGET libxxhash)
beacon_library(data PCH torch DEPS beacon_common beacon_image beacon_tokenizer PkgConfig::DataHash)
