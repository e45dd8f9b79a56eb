#include "server/kernels/factor.h"

#include <algorithm>
#include <vector>

#include "server/kernels/layout.h"
#include "server/kernels/simd.h"
#include "server/kernels/walk.h"

namespace beacon::kernels {
namespace {

// Rows eliminated together, and columns in one task.
constexpr int64_t kPanel = 192;
constexpr int64_t kColumns = 128;
static_assert(kPanel % kLaneMultiple == 0 && kColumns % kLaneMultiple == 0);

// Factors the panel's own square, row by row.
bool FactorSquare(const Matrix& m, Range panel, const std::vector<float>& least,
                  std::vector<float>& inverses) {
  for (int64_t k = panel.end - 1; k >= panel.begin; --k) {
    const float* pivot_row = m[k];
    if (!(pivot_row[k] >= least[k])) return false;
    inverses[k] = pivot_row[k] > 0 ? 1 / pivot_row[k] : 0;
    for (int64_t t = panel.begin; t < k; ++t) {
      float* row = m[t];
      const float share = row[k] = pivot_row[t] * inverses[k];
      for (int64_t j = panel.begin; j <= t; ++j) row[j] -= share * pivot_row[j];
    }
  }
  return true;
}

// Finishes these columns of the panel's rows, and mirrors them above the diagonal.
void FinishPanel(const Matrix& m, Range panel, Range columns, const std::vector<float>& inverses) {
  const Matrix strip = m.Columns(columns);
  Walk(
      panel, Triangle::kUpper, kSimdBlock,
      [&](Range block) {
        RunSimd(TriangleStep{
            {columns.size()}, block, Triangle::kUpper, m, strip, strip, -1, false, nullptr});
      },
      [&](Range to, Range from) {
        AddProduct(m.Rows(to).Columns(from), strip.Rows(from), -1, strip.Rows(to));
      });
  Transpose(strip.Rows(panel), m.Rows(columns).Columns(panel));
  for (int64_t t = columns.begin; t < columns.end; ++t) {
    for (int64_t k = panel.begin; k < panel.end; ++k) m[t][k] *= inverses[k];
  }
}

}  // namespace

bool Factor(const Matrix& matrix, float least_pivot, const ForEach& for_each,
            const std::stop_token& stop) {
  std::vector<float> least(matrix.rows);
  std::vector<float> inverses(matrix.rows);
  for (int64_t t = 0; t < matrix.rows; ++t) least[t] = least_pivot * matrix[t][t];

  for (int64_t end = matrix.rows; end > 0;) {
    const Range panel{(end - 1) / kPanel * kPanel, end};
    if (stop.stop_requested() || !FactorSquare(matrix, panel, least, inverses)) return false;
    end = panel.begin;
    const int64_t tasks = (end + kColumns - 1) / kColumns;
    const auto columns_of = [end](int64_t task) {
      return Range{task * kColumns, std::min((task + 1) * kColumns, end)};
    };
    for_each(tasks, [&](int64_t task) { FinishPanel(matrix, panel, columns_of(task), inverses); });
    for_each(tasks, [&](int64_t task) {
      const Range columns = columns_of(task);
      const Matrix rest = matrix.Rows({columns.begin, end});
      AddProduct(rest.Columns(panel), matrix.Rows(panel).Columns(columns), -1,
                 rest.Columns(columns));
    });
  }
  return true;
}

}  // namespace beacon::kernels
