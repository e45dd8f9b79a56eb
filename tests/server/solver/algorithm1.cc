#include "tests/server/solver/algorithm1.h"

#include <ATen/ops/linalg_qr.h>

#include <algorithm>
#include <cmath>
#include <numeric>

namespace beacon::test {
namespace {

using Vector = std::vector<double>;

std::vector<Vector> Rows(const at::Tensor& matrix) {
  const at::Tensor rows = matrix.to(at::kDouble).contiguous();
  std::vector<Vector> result;
  for (int64_t i = 0; i < rows.size(0); ++i) {
    const double* row = rows.const_data_ptr<double>() + i * rows.size(1);
    result.emplace_back(row, row + rows.size(1));
  }
  return result;
}

double Dot(const Vector& u, const Vector& v) {
  return std::inner_product(u.data(), u.data() + u.size(), v.data(), 0.0);
}

Vector Plus(Vector u, double factor, const Vector& v) {
  double* to = u.data();
  const double* from = v.data();
  for (size_t i = 0, size = u.size(); i < size; ++i) to[i] += factor * from[i];
  return u;
}

double Cosine(const Vector& u, const Vector& v) {
  const double lengths = std::sqrt(Dot(u, u) * Dot(v, v));
  return lengths > 0 ? Dot(u, v) / lengths : 0;
}

// The p that maximises cos(target, rest + column p); of tied ones, the nearest to `preferred`.
int ArgMax(const Vector& target, const Vector& rest, const Vector& column, int levels,
           double preferred, PaperChannel& channel) {
  Vector cosines(levels);
  for (int k = 0; k < levels; ++k) cosines[k] = Cosine(target, Plus(rest, channel.z + k, column));
  const double most = std::ranges::max(cosines);
  int best = channel.z - 1000;
  for (int p = channel.z; p < channel.z + levels; ++p) {
    const double lead = most - cosines[p - channel.z];
    if (lead > 1e-13) {
      channel.margin = std::min(channel.margin, lead);
    } else if (std::abs(p - preferred) < std::abs(best - preferred)) {
      best = p;
    }
  }
  return best;
}

}  // namespace

std::vector<PaperChannel> Algorithm1(const Layer& layer, int levels, int loops, bool corrected) {
  const auto [u, r] = at::linalg_qr(layer.x);
  const std::vector<Vector> l = Rows((corrected ? u.t().mm(layer.float_x) : r).t());
  const std::vector<Vector> l_tilde = Rows(r.t());
  std::vector<int> increasing(l.size());
  std::iota(increasing.begin(), increasing.end(), 0);
  std::ranges::sort(increasing, {}, [&](int t) { return Dot(l_tilde[t], l_tilde[t]); });

  std::vector<PaperChannel> channels;
  for (const Vector& w : Rows(layer.weight)) {
    PaperChannel& channel = channels.emplace_back();
    const auto [least, most] = std::ranges::minmax(w);
    const double step = (most - least) / (levels - 1);
    channel.z = static_cast<int>(std::nearbyint(least / step));
    std::vector<int> q(w.size());
    Vector lw(l[0].size());
    Vector lq(l[0].size());
    for (const int t : increasing) {
      lw = Plus(lw, w[t], l[t]);
      q[t] = ArgMax(lw, lq, l_tilde[t], levels, w[t] / step, channel);
      lq = Plus(lq, q[t], l_tilde[t]);
    }
    for (int loop = 0; loop < loops; ++loop) {
      for (auto t = increasing.rbegin(); t != increasing.rend(); ++t) {
        const Vector rest = Plus(lq, -q[*t], l_tilde[*t]);
        q[*t] = ArgMax(lw, rest, l_tilde[*t], levels, q[*t], channel);
        lq = Plus(rest, q[*t], l_tilde[*t]);
      }
    }
    channel.scale = Dot(lw, lq) / Dot(lq, lq);
    for (const int p : q) channel.codes.push_back(p - channel.z);
  }
  return channels;
}

}  // namespace beacon::test
