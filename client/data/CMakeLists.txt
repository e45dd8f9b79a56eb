add_subdirectory(arrow)
add_subdirectory(image)
add_subdirectory(tokenizer)

pkg_check_modules(DataCodecs REQUIRED IMPORTED_TARGET libxxhash liblzma libzstd zlib)
beacon_library(data PCH torch
  DEPS beacon_common beacon_image beacon_tokenizer PkgConfig::DataCodecs ${CMAKE_DL_LIBS})
if(TARGET beacon_arrow)
  add_dependencies(beacon_data beacon_arrow)
endif()
beacon_embed(beacon_data render_chat.py)
