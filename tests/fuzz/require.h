#ifndef BEACON_TESTS_FUZZ_REQUIRE_H_
#define BEACON_TESTS_FUZZ_REQUIRE_H_

#include <cstdlib>
#include <iostream>

namespace beacon {

// Crashes, so that libFuzzer keeps the input, if a promise is broken.
inline void Require(bool holds, const char* promise) {
  if (holds) return;
  std::cerr << "Broken promise: " << promise << '\n';
  std::abort();
}

}  // namespace beacon

#endif  // BEACON_TESTS_FUZZ_REQUIRE_H_
