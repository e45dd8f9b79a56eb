pkg_check_modules(UnicodeText REQUIRED IMPORTED_TARGET icu-uc oniguruma)
beacon_library(tokenizer PCH torch
  DEPS beacon_common absl::inlined_vector nlohmann_json::nlohmann_json PkgConfig::UnicodeText)
