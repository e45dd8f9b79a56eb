option(BEACON_FUZZ "Link the fuzzers; scripts/fuzz sets this, with the compiler's flags" OFF)

# Without the option nothing here is built, but clang-tidy still finds how to compile each file.
function(beacon_fuzzer name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "SOURCES;DEPS")
  if(BEACON_FUZZ)
    add_executable(${name}_fuzzer ${name}_fuzzer.cc ${arg_SOURCES})
    target_link_options(${name}_fuzzer PRIVATE -fsanitize=fuzzer)
  else()
    add_library(${name}_fuzzer OBJECT EXCLUDE_FROM_ALL ${name}_fuzzer.cc ${arg_SOURCES})
  endif()
  target_link_libraries(${name}_fuzzer PRIVATE ${arg_DEPS})
  target_compile_options(${name}_fuzzer PRIVATE -O1)
endfunction()

beacon_fuzzer(tokenizer SOURCES json_mutator.cc DEPS beacon_tokenizer)
beacon_fuzzer(safetensors SOURCES json_mutator.cc DEPS beacon_checkpoint)
beacon_fuzzer(gguf DEPS beacon_gguf)
beacon_fuzzer(job DEPS beacon_solver beacon_wire)
