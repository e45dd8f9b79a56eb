#include "server/kernels/layout.h"

#include <algorithm>

namespace beacon::kernels {

void Transpose(const Matrix& from, const Matrix& to) {
  // A square of cache lines at a time.
  constexpr int64_t kSide = 16;
  for (int64_t row = 0; row < from.rows; row += kSide) {
    const int64_t row_end = std::min(row + kSide, from.rows);
    for (int64_t column = 0; column < from.columns; column += kSide) {
      const int64_t column_end = std::min(column + kSide, from.columns);
      for (int64_t j = column; j < column_end; ++j) {
        for (int64_t i = row; i < row_end; ++i) to[j][i] = from[i][j];
      }
    }
  }
}

void Gather(const float* from, const int64_t* picks, int64_t count, float factor, float* to) {
  for (int64_t j = 0; j < count; ++j) to[j] = factor * from[picks[j]];
}

void GatherCodes(const float* from, const int64_t* picks, int64_t count, const float* lows,
                 int64_t group_size, uint8_t* to) {
  for (int64_t first = 0; first < count; first += group_size) {
    const float low = lows[first / group_size];
    for (int64_t i = first; i < first + group_size; ++i) {
      to[i] = static_cast<uint8_t>(from[picks[i]] - low);
    }
  }
}

}  // namespace beacon::kernels
