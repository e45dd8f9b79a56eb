#ifndef BEACON_COMMON_GRID_H_
#define BEACON_COMMON_GRID_H_

#include <absl/status/statusor.h>

#include <array>
#include <cstdint>
#include <span>
#include <string>

namespace beacon {

// The values that a group of weights may take. In every grid a weight decodes as
// `scale * (code - zero_point) + offset`, or in the IQ4 grids as `scale * kIq4Table[code]`.
// Stored data names a grid by its number, so new ones go last.
enum class Grid {
  kUniform,  // A positive scale and a whole zero point, as compressed-tensors has them.
  kAffine,   // A scale and a real offset, as MLX has them.
  // llama.cpp's types.
  kQ2K,
  kQ3K,
  kQ4K,
  kQ5K,
  kQ6K,
  kIq4Xs,
  kIq4Nl,
  kQ40,
  kQ41,
  kQ50,
  kQ51,
  kQ80,
  kQ20,
  kTq20,
};

// From llama.cpp's definition of the IQ4 types.
inline constexpr std::array<int8_t, 16> kIq4Table = {-127, -104, -83, -65, -49, -35, -22, -10,
                                                     1,    13,   25,  38,  53,  69,  89,  113};

struct GridTraits {
  Grid grid;
  const char* name;
  // Both are 0 where the job's options choose them.
  int levels = 0;
  int group_size = 0;

  // Of every group. Only the uniform grid chooses one for each.
  int zero_point = 0;
  bool has_offsets = false;
  bool has_table = false;

  // In a two-level grid, this many weights share a float16 scale, and each of their groups has a
  // whole multiple of it, from `least_multiple` to `most_multiple`. Offsets are coded likewise.
  int block_size = 0;
  int least_multiple = 0;
  int most_multiple = 0;

  // A layer's inputs must be a multiple of this, if it is not 0.
  int Span() const { return block_size > 0 ? block_size : group_size; }
};

std::span<const GridTraits> AllGrids();
const GridTraits& TraitsOf(Grid grid);
// By its name, in either case.
absl::StatusOr<Grid> ParseGrid(const std::string& name);

}  // namespace beacon

#endif  // BEACON_COMMON_GRID_H_
