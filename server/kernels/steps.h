#ifndef BEACON_SERVER_KERNELS_STEPS_H_
#define BEACON_SERVER_KERNELS_STEPS_H_

// The arguments of every step that treats channels one by one. A tile of channels is a matrix with
// a row for each input and a column for each channel, so that neighbouring SIMD lanes and GPU
// threads read neighbouring floats. nvcc reads this file too: it is C++17 and knows no LibTorch.
//
// A code is held as the float q = code - zero_point, from `low` to `low + levels - 1`.

#include <cstdint>
#include <variant>

#include "common/products/matrix.h"

namespace beacon::kernels {

// The grids of a tile: a row for each group.
struct Grids {
  Matrix scales;
  Matrix lows;
  const int64_t* group_of_row = nullptr;
  int levels = 0;
};

// A step runs its body once for each of `lanes` channels and `parts` independent parts.
struct Extent {
  int64_t lanes = 0;
  int64_t parts = 1;
};

// Chooses each group's grid: the min-max one, or with `shrinks` the one of least weighted rounding
// error. A part is a group.
struct GridStep {
  using Real = float;
  Extent extent;
  Matrix values;
  const int64_t* row_of_input;
  const float* importance;  // For each row.
  Grids grids;
  bool hold_zero;
  bool centred;
  int shrinks;  // Factors of the min-max scale, evenly spaced between the next two.
  float largest_shrink;
  float smallest_shrink;
};

// Rounds `rows` to nearest. A part is a row.
struct RoundStep {
  using Real = float;
  Extent extent;
  int64_t first_row;
  Matrix values;
  Grids grids;
  Matrix codes;
};

// out = values - scale * codes. A part is a row.
struct ResidualStep {
  using Real = float;
  Extent extent;
  Matrix values;
  Grids grids;
  Matrix codes;
  Matrix out;
};

// out += the sum over rows t of x[t] * y[t], times weights[t] if there are any.
struct DotStep {
  using Real = double;
  Extent extent;
  Matrix x;
  Matrix y;
  const float* weights;
  double* out;
};

// The triangle that holds, for a row, the rows that a pass has visited before it. A pass over the
// lower one goes from the first row to the last, and over the upper one back.
enum class Triangle { kLower, kUpper };

// For each row t of the block: out[t] = (out[t] + sign * s) * factors[t], where s sums
// matrix[t][j] * source[j] over the block's rows j before t, and t itself if `with_diagonal`.
// That is a product or, where `source` is `out`, a substitution.
struct TriangleStep {
  using Real = float;
  Extent extent;
  Range block;
  Triangle triangle;
  Matrix matrix;
  Matrix source;
  Matrix out;
  float sign;
  bool with_diagonal;
  const float* factors;  // May be null.
};

// Rounds a block with error feedback. A part is one candidate for the scales; the candidates lie
// side by side in `grids.scales` and in the last four fields.
struct FeedbackStep {
  using Real = float;
  Extent extent;
  Range block;
  Matrix factor;  // D V below the diagonal and D on it, where G = V^T D V.
  const float* inverse_pivots;
  Matrix target;
  Grids grids;
  Matrix carried;  // In: the earlier blocks' share of D V misses. Out: all of D V misses.
  Matrix misses;   // target - scale * codes.
  Matrix codes;
  float* losses;  // Gains the block's share of misses^T G misses.
};

// out = the part of `candidates` that `choices` names for each channel. A part is a row.
struct PickStep {
  using Real = float;
  Extent extent;
  Matrix candidates;
  const float* choices;
  Matrix out;
};

// The paper's greedy pass over a block, from its last row to its first.
struct GreedyStep {
  using Real = double;
  Extent extent;
  Range block;
  Matrix gram;
  Matrix cross_transposed;  // Empty without error correction, like `cross_codes`.
  Matrix weights;
  Grids grids;
  Matrix pull;         // K w, over this row and those visited before.
  Matrix gram_codes;   // G q, over the rows visited before. In: the earlier blocks' share.
  Matrix cross_codes;  // The earlier blocks' share of K^T q.
  Matrix codes;
  double* a;  // q^T K w
  double* d;  // q^T G q
};

// Sweeps one group at a fixed scale, then refits that scale by least squares.
struct GroupStep {
  using Real = float;
  Extent extent;
  Matrix gram;        // The group's own square of G.
  Matrix pull;        // K w, less G times the other groups' decoded weights.
  Matrix gram_codes;  // The square times `codes`.
  Matrix codes;
  Matrix decoded;  // Out: scale * codes.
  float* scales;
  const float* lows;
  int levels;
};

inline constexpr int kTableSize = 16;
// The grids of a tile, of any type but the uniform one. Each matrix has a row for each group.
struct TypedGrids {
  Matrix scales;
  Matrix offsets;
  // A scale or an offset is its quantum times a whole number, from `least_multiple` to
  // `most_multiple`, and has lost its last log2(`splitter`) bits if that is not 0.
  Matrix scale_quanta;
  Matrix offset_quanta;
  const int64_t* group_of_row;
  float least_multiple;
  float most_multiple;
  float splitter;
  // A code stands for a whole number from `low` to `high`: any, or one of the table's.
  float low;
  float high;
  bool has_offsets;
  bool has_table;
  float table[kTableSize];
  float borders[kTableSize];  // Between each entry and the one before.
};

inline constexpr int kGridsAtOnce = 4;
// Rounds a group of rows on each of many grids, and keeps the one of least loss. With a `factor` it
// uses error feedback, within the group too. Without, a part is a group.
struct SearchStep {
  using Real = float;
  Extent extent;
  int64_t first_row;
  int64_t group_size;
  TypedGrids grids;
  // The candidates' scales are evenly spaced between these factors of the one that spans the group.
  // A placement is an offset or, in a grid without them, the sign of the scale.
  int widths;
  int placements;
  float widest;
  float narrowest;
  Matrix target;
  Matrix values;  // Out: what the scales multiply.
  Matrix misses;  // Out: `target` less the decoded weights.
  Matrix factor;  // As in FeedbackStep, like the next one.
  const float* inverse_pivots;
  Matrix carried;  // The earlier groups' share of D V misses. The step overwrites it.
  Matrix errors;   // Scratch, with kGridsAtOnce rows for each row of the group.
};

// One block of a sweep at fixed scales and offsets. It updates `values` and `misses`.
struct DescentStep {
  using Real = float;
  Extent extent;
  Range block;
  TypedGrids grids;
  Matrix gram;
  Matrix slopes;  // G misses, but for the share of the block's own earlier rows.
  Matrix values;
  Matrix misses;
};

using Step = std::variant<GridStep, RoundStep, ResidualStep, DotStep, TriangleStep, FeedbackStep,
                          PickStep, GreedyStep, GroupStep, SearchStep, DescentStep>;

// What Beacon's sweeps work on. They keep `gram_codes`, `a` and `d` up to date.
struct SweepState {
  Matrix gram;
  const float* diagonal;
  Matrix pull;        // K w
  Matrix gram_codes;  // G q
  Matrix codes;
  const float* lows;
  int levels;
  double* a;  // q^T K w
  double* d;  // q^T G q
};

// One block of a sweep, for a thread a channel. It leaves `gram_codes` to its caller, who adds
// G's columns of the block times `moves`.
struct SweepStep {
  using Real = double;
  Extent extent;
  Range block;
  SweepState state;
  Matrix moves;  // A row for each row of the block.
};

}  // namespace beacon::kernels

#endif  // BEACON_SERVER_KERNELS_STEPS_H_
