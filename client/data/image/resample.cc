#include "client/data/image/resample.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>
#include <vector>

namespace beacon::image {
namespace {

// Pillow's results follow from its arithmetic: weights have 22 fractional bits, and each of the two
// passes rounds to 8 bits.
constexpr int kFractionBits = 22;
constexpr int32_t kHalf = 1 << (kFractionBits - 1);

uint8_t ToByte(int32_t sum) { return std::clamp((sum + kHalf) >> kFractionBits, 0, 255); }

double Radius(Filter filter) {
  return filter == Filter::kBilinear ? 1 : filter == Filter::kBicubic ? 2 : 3;
}

double Sinc(double x) {
  return x == 0 ? 1 : std::sin(x * std::numbers::pi) / (x * std::numbers::pi);
}

double Kernel(Filter filter, double x) {
  x = std::abs(x);
  if (x >= Radius(filter)) return 0;
  if (filter == Filter::kBilinear) return 1 - x;
  if (filter == Filter::kLanczos) return Sinc(x) * Sinc(x / 3);
  // Keys' cubic with a = -1/2.
  return x < 1 ? (1.5 * x - 2.5) * x * x + 1 : -0.5 * (((x - 5) * x + 8) * x - 4);
}

// An output pixel as a weighted sum of the input pixels from `first` on.
struct Taps {
  int64_t first = 0;
  std::vector<int32_t> weights;
};

// The taps of outputs [begin, begin + count) where a line of `from` pixels becomes one of `to`.
std::vector<Taps> MakeTaps(Filter filter, int64_t from, int64_t to, int64_t begin, int64_t count) {
  const double step = static_cast<double>(from) / to;
  const double stretch = std::max(step, 1.0);  // Shrinking widens the kernel, against aliasing.
  const double reach = Radius(filter) * stretch;
  std::vector<Taps> all(count);
  std::vector<double> exact;
  for (int64_t i = 0; i < count; ++i) {
    const double centre = (begin + i + 0.5) * step;
    all[i].first = std::max<int64_t>(std::llround(centre - reach), 0);
    const int64_t end = std::min<int64_t>(std::llround(centre + reach), from);
    exact.clear();
    double total = 0;
    for (int64_t at = all[i].first; at < end; ++at) {
      total += exact.emplace_back(Kernel(filter, (at - centre + 0.5) * (1 / stretch)));
    }
    for (const double weight : exact) {
      all[i].weights.push_back(std::lround(weight / total * (1 << kFractionBits)));
    }
  }
  return all;
}

// Rows [top, bottom) of the source, resampled to these columns.
Image ResampleAcross(const Image& source, int64_t top, int64_t bottom,
                     const std::vector<Taps>& columns) {
  Image result = {.size = {bottom - top, std::ssize(columns)}};
  result.pixels.resize(result.size.height * result.size.width * 3);
  uint8_t* out = result.pixels.data();
  for (int64_t y = top; y < bottom; ++y) {
    for (const Taps& taps : columns) {
      const uint8_t* in = &source.pixels[(y * source.size.width + taps.first) * 3];
      std::array<int32_t, 3> sums{};
      for (const int32_t weight : taps.weights) {
        for (int32_t& sum : sums) sum += weight * *in++;
      }
      for (const int32_t sum : sums) *out++ = ToByte(sum);
    }
  }
  return result;
}

Image ResampleDown(const Image& source, const std::vector<Taps>& rows) {
  Image result = {.size = {std::ssize(rows), source.size.width}};
  std::vector<int32_t> sums(source.size.width * 3);
  result.pixels.resize(rows.size() * sums.size());
  uint8_t* out = result.pixels.data();
  for (const Taps& taps : rows) {
    std::fill(sums.begin(), sums.end(), 0);
    const uint8_t* in = &source.pixels[taps.first * sums.size()];
    for (const int32_t weight : taps.weights) {
      for (int32_t& sum : sums) sum += weight * *in++;
    }
    out = std::transform(sums.begin(), sums.end(), out, ToByte);
  }
  return result;
}

}  // namespace

Image ResizeAndCrop(const Image& source, Size resized, Filter filter, const Region& region) {
  const auto [height, width] = source.size;
  std::vector<Taps> rows = MakeTaps(filter, height, resized.height, region.top, region.size.height);
  const std::vector<Taps> columns =
      MakeTaps(filter, width, resized.width, region.left, region.size.width);
  // The order of the passes shows in the rounding, and this is how Pillow 13 chooses it.
  if (height - resized.height > std::max<int64_t>(0, 2 * (width - resized.width))) {
    return ResampleAcross(ResampleDown(source, rows), 0, std::ssize(rows), columns);
  }
  const int64_t top = rows.front().first;
  const int64_t bottom = rows.back().first + std::ssize(rows.back().weights);
  for (Taps& taps : rows) taps.first -= top;
  return ResampleDown(ResampleAcross(source, top, bottom, columns), rows);
}

}  // namespace beacon::image
