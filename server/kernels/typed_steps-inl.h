// The bodies of the steps for the typed grids: all but the uniform one. It is included after
// block_steps-inl.h, and in the same way.

// The code's value that lies nearest to `steps`.
template <class L, class V = typename L::V>
BEACON_BODY V NearestValue(const TypedGrids& grids, V steps) {
  if (!grids.has_table) return NearestCode(steps, L::Splat(grids.low), L::Splat(grids.high));
  V value = L::Splat(grids.table[0]);
  for (int i = 1; i < kTableSize; ++i) {
    value = IfThenElse(steps > L::Splat(grids.borders[i]), L::Splat(grids.table[i]), value);
  }
  return value;
}

// The nearest scale or offset that the format stores. Adding and taking away `splitter` times a
// float drops its last digits, with or without fused arithmetic, as that product is exact.
template <class L, class V = typename L::V>
BEACON_BODY V NearestStored(const TypedGrids& grids, V wanted, V quantum) {
  const V splitter = L::Splat(grids.splitter);
  const V narrow = NegMulAdd(wanted, splitter, MulAdd(wanted, splitter, wanted));
  return quantum * NearestCode(narrow / quantum, L::Splat(grids.least_multiple),
                               L::Splat(grids.most_multiple));
}

template <class V>
struct GroupGrid {
  V scale;
  V offset;
  V inverse;  // Of the scale, or zero.
};

// The grids that a search tries for one group, whose values lie from `least` to `most`.
template <class L, class V = typename L::V>
struct Candidates {
  V least;
  V most;
  V scale_quantum;
  V offset_quantum;

  // Number 0 just spans the values.
  BEACON_BODY GroupGrid<V> At(const SearchStep& s, int number) const {
    const TypedGrids& grids = s.grids;
    const V zero = L::Splat(0);
    const int width = number / s.placements;
    const int placement = number % s.placements;
    // Staggered, so that no two placements share a width.
    const float progress = (width + static_cast<float>(placement) / s.placements) / s.widths;
    const float factor = number == 0 ? 1 : s.widest + progress * (s.narrowest - s.widest);
    V scale;
    V offset = zero;
    if (grids.has_offsets) {
      scale =
          NearestStored<L>(grids, (most - least) * L::Splat(factor / grids.high), scale_quantum);
      // Multiplying by an odd number deals the shifts out of step with the widths.
      const float shift = (placement * 3 % s.placements + 0.5F) / s.placements - 0.5F;
      const V below_centre = L::Splat((number == 0 ? 0 : shift) - grids.high / 2);
      offset = NearestStored<L>(grids, MulAdd(scale, below_centre, (least + most) * L::Splat(0.5)),
                                offset_quantum);
    } else {
      // The value of the largest magnitude goes to one end of the codes, the longer one first.
      const V extreme = IfThenElse(most > zero - least, most, least);
      const float end = (-grids.low > grids.high) == (placement == 0) ? grids.low : grids.high;
      scale = NearestStored<L>(grids, extreme * L::Splat(factor / end), scale_quantum);
    }
    return {scale, offset, IfThenElse(scale == zero, zero, L::Splat(1) / scale)};
  }
};

// Turns `carried` into the values that the group would best take if it had no grid, given the codes
// of the earlier groups. Rounding errors are then counted from those.
template <class L>
BEACON_BODY void Aim(const SearchStep& s, Range group, int64_t lane) {
  for (int64_t t = group.begin; t < group.end; ++t) {
    const auto carried = AddProducts<L>(L::Load(s.carried[t] + lane), s.factor[t],
                                        Range{group.begin, t}, s.misses, lane);
    const auto shift = carried * L::Splat(s.inverse_pivots[t]);
    L::Store(L::Splat(0) - shift, s.misses[t] + lane);
    L::Store(L::Load(s.target[t] + lane) + shift, s.carried[t] + lane);
  }
}

// Rounds the group on several grids at once, whose chains of sums the processor can overlap, and
// adds up each one's loss.
template <class L, class V = typename L::V>
BEACON_BODY void TryGrids(const SearchStep& s, Range group, int64_t lane, const GroupGrid<V>* grids,
                          V* losses) {
  const bool feeds_back = s.factor.data != nullptr;
  const Matrix& aims = feeds_back ? s.carried : s.target;
  for (int64_t t = group.begin; t < group.end; ++t) {
    const V aim = L::Load(aims[t] + lane);
    V wanted[kGridsAtOnce];
    for (V& value : wanted) value = feeds_back ? L::Splat(0) : aim;
    if (feeds_back) {
      for (int64_t j = group.begin; j < t; ++j) {
        const V share = L::Splat(s.factor[t][j]);
        for (int k = 0; k < kGridsAtOnce; ++k) {
          const V error = L::Load(s.errors[(j - group.begin) * kGridsAtOnce + k] + lane);
          wanted[k] = MulAdd(share, error, wanted[k]);
        }
      }
      for (V& value : wanted) value = MulAdd(value, L::Splat(s.inverse_pivots[t]), aim);
    }
    const V weight = L::Splat(feeds_back ? s.factor[t][t] : 1);
    for (int k = 0; k < kGridsAtOnce; ++k) {
      const V value = NearestValue<L>(s.grids, (wanted[k] - grids[k].offset) * grids[k].inverse);
      const V decoded = MulAdd(grids[k].scale, value, grids[k].offset);
      const V left = wanted[k] - decoded;
      losses[k] = MulAdd(left * weight, left, losses[k]);
      if (!feeds_back) continue;
      L::Store(aim - decoded, s.errors[(t - group.begin) * kGridsAtOnce + k] + lane);
    }
  }
}

template <class L, class V = typename L::V>
BEACON_BODY GroupGrid<V> BestGrid(const SearchStep& s, Range group, int64_t lane,
                                  const Candidates<L>& candidates) {
  GroupGrid<V> best = candidates.At(s, 0);
  V best_loss = L::Splat(3e38);
  for (int first = 0; first + kGridsAtOnce <= s.widths * s.placements; first += kGridsAtOnce) {
    GroupGrid<V> grids[kGridsAtOnce];
    V losses[kGridsAtOnce];
    for (int k = 0; k < kGridsAtOnce; ++k) {
      grids[k] = candidates.At(s, first + k);
      losses[k] = L::Splat(0);
    }
    TryGrids<L>(s, group, lane, grids, losses);
    for (int k = 0; k < kGridsAtOnce; ++k) {
      const auto better = losses[k] < best_loss;
      best_loss = IfThenElse(better, losses[k], best_loss);
      best = {IfThenElse(better, grids[k].scale, best.scale),
              IfThenElse(better, grids[k].offset, best.offset),
              IfThenElse(better, grids[k].inverse, best.inverse)};
    }
  }
  return best;
}

template <class L>
BEACON_BODY void Run(const SearchStep& s, int64_t lane, int64_t part) {
  using V = typename L::V;
  const TypedGrids& grids = s.grids;
  const Range group{s.first_row + part * s.group_size, s.first_row + (part + 1) * s.group_size};
  const int64_t index = grids.group_of_row[group.begin];
  const bool feeds_back = s.factor.data != nullptr;
  if (feeds_back) Aim<L>(s, group, lane);

  const Matrix& aims = feeds_back ? s.carried : s.target;
  const V first = L::Load(aims[group.begin] + lane);
  Candidates<L> candidates{first, first, L::Load(grids.scale_quanta[index] + lane),
                           L::Load(grids.offset_quanta[index] + lane)};
  for (int64_t t = group.begin + 1; t < group.end; ++t) {
    candidates.least = Min(candidates.least, L::Load(aims[t] + lane));
    candidates.most = Max(candidates.most, L::Load(aims[t] + lane));
  }
  // A coded offset is never positive.
  if (grids.least_multiple == 0) candidates.least = Min(candidates.least, L::Splat(0));
  const GroupGrid<V> best = BestGrid<L>(s, group, lane, candidates);
  L::Store(best.scale, grids.scales[index] + lane);
  L::Store(best.offset, grids.offsets[index] + lane);

  for (int64_t t = group.begin; t < group.end; ++t) {
    const V aim = L::Load(aims[t] + lane);
    V wanted = aim;
    if (feeds_back) {
      const V carried = AddProducts<L>(L::Splat(0), s.factor[t] + group.begin,
                                       Range{0, t - group.begin}, s.errors, lane);
      wanted = MulAdd(carried, L::Splat(s.inverse_pivots[t]), aim);
    }
    const V value = NearestValue<L>(grids, (wanted - best.offset) * best.inverse);
    const V decoded = MulAdd(best.scale, value, best.offset);
    if (feeds_back) L::Store(aim - decoded, s.errors[t - group.begin] + lane);
    L::Store(value, s.values[t] + lane);
    L::Store(L::Load(s.target[t] + lane) - decoded, s.misses[t] + lane);
  }
}

template <class L>
BEACON_BODY void Run(const DescentStep& s, int64_t lane, int64_t /*part*/) {
  using V = typename L::V;
  const V zero = L::Splat(0);
  for (int64_t t = s.block.begin; t < s.block.end; ++t) {
    if (s.gram[t][t] == 0) continue;
    const V slope = AddProducts<L>(L::Load(s.slopes[t] + lane), s.gram[t], Range{s.block.begin, t},
                                   s.misses, lane);
    const V scale = L::Load(s.grids.scales[s.grids.group_of_row[t]] + lane);
    const V before = L::Load(s.values[t] + lane);
    const V move = IfThenElse(scale == zero, zero, slope / (scale * L::Splat(s.gram[t][t])));
    const V after = NearestValue<L>(s.grids, before + move);
    L::Store(after, s.values[t] + lane);
    L::Store(NegMulAdd(scale, after - before, L::Load(s.misses[t] + lane)), s.misses[t] + lane);
  }
}
