// The bodies of the steps that have no order among their rows.
//
// Each body is written once, over a type L of lanes: a Highway vector of channels on the CPU, or a
// single channel in a GPU thread. This file is included inside the namespace of each, after that
// has defined BEACON_BODY and Highway's names for arithmetic, so it has no guard and no includes.

template <class V>
BEACON_BODY V NearestCode(V steps, V low, V high) {
  return Round(Min(Max(steps, low), high));
}

// The paper's zero point, or else a centred one, and the scale that spans the values.
template <class L, class V = typename L::V>
BEACON_BODY void MinMaxGrid(const GridStep& s, const int64_t* rows, int64_t size, int64_t lane,
                            V& scale, V& low) {
  const V zero = L::Splat(0);
  const V one = L::Splat(1);
  const V top = L::Splat(s.grids.levels - 1);
  V least = L::Load(s.values[rows[0]] + lane);
  V most = least;
  for (int64_t i = 1; i < size; ++i) {
    const V value = L::Load(s.values[rows[i]] + lane);
    least = Min(least, value);
    most = Max(most, value);
  }
  const V constant = least;
  const auto is_constant = least == most;
  if (s.hold_zero) {
    least = Min(least, zero);
    most = Max(most, zero);
  }
  // A nearly constant group gets a wider range, which keeps its zero point exact in a float.
  const V reach = Max(Max(Abs(least), Abs(most)), L::Splat(1e-25));
  const V range = Max(most - least, reach * top * L::Splat(1.0 / 65536));
  // A constant is one step from zero, which decodes exactly.
  const V own_scale = IfThenElse(constant == zero, one, Abs(constant));
  scale = IfThenElse(is_constant, own_scale, range / top);
  low = IfThenElse(is_constant, IfThenElse(constant < zero, zero - one, zero),
                   Round(least / range * top));
  if (!s.centred) return;
  // The side with the spare level goes to the larger magnitude.
  const int longer = s.grids.levels / 2;
  const int shorter = (s.grids.levels - 1) / 2;
  low = IfThenElse(most < zero - least, L::Splat(-longer), L::Splat(-shorter));
  const V spanning = Max(Max(least / low, most / (low + top)), L::Splat(1e-25));
  scale = IfThenElse(is_constant, own_scale, spanning);
}

template <class L>
BEACON_BODY void Run(const GridStep& s, int64_t lane, int64_t group) {
  using V = typename L::V;
  const int64_t size = s.values.rows / s.extent.parts;
  const int64_t* rows = s.row_of_input + group * size;
  V span_scale;
  V span_low;
  MinMaxGrid<L>(s, rows, size, lane, span_scale, span_low);

  const int half_up = s.grids.levels / 2;
  const int half_down = (s.grids.levels - 1) / 2;
  const V top = L::Splat(s.grids.levels - 1);
  const V lows[] = {span_low, L::Splat(-half_up), L::Splat(-half_down)};
  const V highs[] = {lows[0] + top, lows[1] + top, lows[2] + top};
  V best_scale = span_scale;
  V best_low = span_low;
  V best_loss = L::Splat(3e38);
  // The min-max scale itself comes first, and so wins ties.
  for (int k = s.shrinks > 0 ? -1 : 0; k < s.shrinks; ++k) {
    const float spacing = (s.largest_shrink - s.smallest_shrink) / (s.shrinks - 1);
    const float shrink = k < 0 ? 1 : s.largest_shrink - k * spacing;
    const V scale = span_scale * L::Splat(shrink);
    const V inverse = L::Splat(1) / scale;
    V losses[] = {L::Splat(0), L::Splat(0), L::Splat(0)};
    for (int64_t i = 0; i < size; ++i) {
      const int64_t row = s.extent.parts == 1 ? i : rows[i];
      const V steps = L::Load(s.values[row] + lane) * inverse;
      const V nearest = Round(steps);
      const V importance = L::Splat(s.importance[row]);
      for (int z = 0; z < 3; ++z) {
        const V miss = steps - Min(Max(nearest, lows[z]), highs[z]);
        losses[z] = MulAdd(miss * importance, miss, losses[z]);
      }
    }
    for (int z = 0; z < 3; ++z) {
      const V loss = losses[z] * L::Splat(shrink * shrink);
      const auto better = loss < best_loss;
      best_scale = IfThenElse(better, scale, best_scale);
      best_low = IfThenElse(better, lows[z], best_low);
      best_loss = IfThenElse(better, loss, best_loss);
    }
  }
  L::Store(best_scale, s.grids.scales[group] + lane);
  L::Store(best_low, s.grids.lows[group] + lane);
}

template <class L>
BEACON_BODY void Run(const RoundStep& s, int64_t lane, int64_t part) {
  const int64_t t = s.first_row + part;
  const int64_t group = s.grids.group_of_row[t];
  const auto low = L::Load(s.grids.lows[group] + lane);
  const auto steps = L::Load(s.values[t] + lane) / L::Load(s.grids.scales[group] + lane);
  L::Store(NearestCode(steps, low, low + L::Splat(s.grids.levels - 1)), s.codes[t] + lane);
}

template <class L>
BEACON_BODY void Run(const ResidualStep& s, int64_t lane, int64_t t) {
  const auto scale = L::Load(s.grids.scales[s.grids.group_of_row[t]] + lane);
  L::Store(NegMulAdd(scale, L::Load(s.codes[t] + lane), L::Load(s.values[t] + lane)),
           s.out[t] + lane);
}

template <class L>
BEACON_BODY void Run(const DotStep& s, int64_t lane, int64_t /*part*/) {
  auto sum = L::Load(s.out + lane);
  for (int64_t t = 0; t < s.x.rows; ++t) {
    auto x = L::Load(s.x[t] + lane);
    if (s.weights != nullptr) x = x * L::Splat(s.weights[t]);
    sum = MulAdd(x, L::Load(s.y[t] + lane), sum);
  }
  L::Store(sum, s.out + lane);
}

template <class L>
BEACON_BODY void Run(const PickStep& s, int64_t lane, int64_t t) {
  const auto choice = L::Load(s.choices + lane);
  auto picked = L::Load(s.candidates[t] + lane);
  for (int64_t k = 1; k * s.extent.lanes < s.candidates.columns; ++k) {
    const auto candidate = L::Load(s.candidates[t] + k * s.extent.lanes + lane);
    picked = IfThenElse(choice == L::Splat(k), candidate, picked);
  }
  L::Store(picked, s.out[t] + lane);
}
