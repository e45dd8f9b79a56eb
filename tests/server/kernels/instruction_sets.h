#ifndef BEACON_TESTS_SERVER_KERNELS_INSTRUCTION_SETS_H_
#define BEACON_TESTS_SERVER_KERNELS_INSTRUCTION_SETS_H_

#include <gtest/gtest.h>
#include <hwy/targets.h>

namespace beacon::test {

// Runs `body` with the kernels forced to each instruction set that this machine has.
template <typename Body>
void ForEachInstructionSet(const Body& body) {
  for (const int64_t target : hwy::SupportedAndGeneratedTargets()) {
    SCOPED_TRACE(hwy::TargetName(target));
    hwy::SetSupportedTargetsForTest(target);
    body();
  }
  hwy::SetSupportedTargetsForTest(0);
}

}  // namespace beacon::test

#endif  // BEACON_TESTS_SERVER_KERNELS_INSTRUCTION_SETS_H_
