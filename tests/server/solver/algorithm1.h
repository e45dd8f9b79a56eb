#ifndef BEACON_TESTS_SERVER_SOLVER_ALGORITHM1_H_
#define BEACON_TESTS_SERVER_SOLVER_ALGORITHM1_H_

#include <vector>

#include "tests/server/solver/jobs.h"

namespace beacon::test {

struct PaperChannel {
  std::vector<int> codes;  // From 0.
  int z = 0;
  double scale = 0;
  // The least lead in cosine that any chosen value had over another, exact ties aside.
  double margin = 1;
};

// The paper's Algorithm 1, line by line in double precision: every cosine is computed from L and
// L~, for every value of the grid.
std::vector<PaperChannel> Algorithm1(const Layer& layer, int levels, int loops, bool corrected);

}  // namespace beacon::test

#endif  // BEACON_TESTS_SERVER_SOLVER_ALGORITHM1_H_
