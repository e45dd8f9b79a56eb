#ifndef BEACON_SERVER_KERNELS_COORDINATE_H_
#define BEACON_SERVER_KERNELS_COORDINATE_H_

#include <cmath>

#include "server/kernels/steps.h"

namespace beacon::kernels {

// What float32 products leave uncertain, as a fraction of their size. A move must gain more than
// this, so a tie keeps its code and rounding cannot make a channel worse.
inline constexpr double kProductNoise = 5e-7;

// One coordinate t of a sweep. Moving its code by m makes the cosine proportional to
//   (a + m b) / sqrt(d + 2 m e + m^2 g).
struct Coordinate {
  double a;  // q^T K w
  double d;  // q^T G q
  double b;  // (K w)_t
  double e;  // (G q)_t
  double g;  // G_tt

  // The rise in the cosine's signed square, times a positive number that does not depend on m.
  BEACON_HOST_DEVICE double Gain(double m) const {
    const double moved_a = a + m * b;
    const double moved_d = d + m * (2 * e + m * g);
    if (!(moved_d > kProductNoise * (d + m * m * g))) return 0;
    if (a <= 0 || d <= 0) {
      return moved_a * fabs(moved_a) / moved_d + (d > 0 ? a * a / d * (1 - kProductNoise) : 0);
    }
    if (moved_a <= 0) return 0;
    // moved_a^2 d - a^2 moved_d, with the large terms cancelled by hand.
    const double slope = b * d - a * e;
    const double curvature = a * g * (1 + kProductNoise) - b * b * d / a;
    const double doubt = kProductNoise * fabs(m) * (fabs(b) * d + a * fabs(e));
    return (m * (2 * slope - m * curvature) - doubt) / moved_d;
  }

  // The best whole move from `down` to `up`. The cosine has one stationary point, so the best is
  // beside that point or at an end.
  BEACON_HOST_DEVICE double BestMove(double down, double up) const {
    const double denominator = b * e - a * g;
    const double stationary = denominator == 0 ? down : (a * e - b * d) / denominator;
    const double inside = stationary > down ? stationary : down;
    const double below = floor(inside < up - 1 ? inside : up - 1);
    const double moves[] = {below, below + 1, down, up};
    // With a positive cosine and a maximum, nothing beyond the neighbours of the maximum can win.
    const int count = a > 0 && denominator < 0 ? 2 : 4;
    double best = 0;
    double best_gain = 0;
    for (int i = 0; i < 4; ++i) {
      if (i >= count || moves[i] == 0) continue;
      const double gain = Gain(moves[i]);
      if (gain > best_gain) {
        best = moves[i];
        best_gain = gain;
      }
    }
    return best;
  }

  BEACON_HOST_DEVICE void Move(double m) {
    a += m * b;
    d += m * (2 * e + m * g);
  }
};

}  // namespace beacon::kernels

#endif  // BEACON_SERVER_KERNELS_COORDINATE_H_
