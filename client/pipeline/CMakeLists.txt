pkg_check_modules(PIPELINE REQUIRED IMPORTED_TARGET libxxhash re2)
beacon_library(pipeline PCH torch
  DEPS beacon_products beacon_ranks beacon_remote beacon_sample beacon_stored beacon_tune
       PkgConfig::PIPELINE)
