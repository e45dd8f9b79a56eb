#include "common/grid.h"

#include <absl/strings/match.h>

#include "common/status.h"

namespace beacon {
namespace {

// clang-format off
constexpr GridTraits kGrids[] = {
    // grid          name       levels group zero  offsets table  block multiples
    {Grid::kUniform, "uniform", 0,     0,    0,    false,  false},
    {Grid::kAffine,  "affine",  0,     0,    0,    true,   false},
    {Grid::kQ2K,     "Q2_K",    4,     16,   0,    true,   false, 256,  0,    15},
    {Grid::kQ3K,     "Q3_K",    8,     16,   4,    false,  false, 256,  -32,  31},
    {Grid::kQ4K,     "Q4_K",    16,    32,   0,    true,   false, 256,  0,    63},
    {Grid::kQ5K,     "Q5_K",    32,    32,   0,    true,   false, 256,  0,    63},
    {Grid::kQ6K,     "Q6_K",    64,    16,   32,   false,  false, 256,  -128, 127},
    {Grid::kIq4Xs,   "IQ4_XS",  16,    32,   0,    false,  true,  256,  -32,  31},
    {Grid::kIq4Nl,   "IQ4_NL",  16,    32,   0,    false,  true},
    {Grid::kQ40,     "Q4_0",    16,    32,   8,    false,  false},
    {Grid::kQ41,     "Q4_1",    16,    32,   0,    true,   false},
    {Grid::kQ50,     "Q5_0",    32,    32,   16,   false,  false},
    {Grid::kQ51,     "Q5_1",    32,    32,   0,    true,   false},
    {Grid::kQ80,     "Q8_0",    256,   32,   128,  false,  false},
    {Grid::kQ20,     "Q2_0",    4,     64,   1,    false,  false},
    {Grid::kTq20,    "TQ2_0",   3,     256,  1,    false,  false},
};
// clang-format on

}  // namespace

std::span<const GridTraits> AllGrids() { return kGrids; }

const GridTraits& TraitsOf(Grid grid) { return kGrids[static_cast<size_t>(grid)]; }

absl::StatusOr<Grid> ParseGrid(const std::string& name) {
  std::string known;
  for (const GridTraits& traits : kGrids) {
    if (absl::EqualsIgnoreCase(name, traits.name)) return traits.grid;
    absl::StrAppend(&known, known.empty() ? "" : ", ", traits.name);
  }
  return Invalid("unknown grid '", name, "'; use one of ", known);
}

}  // namespace beacon
